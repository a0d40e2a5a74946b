// SPDX-License-Identifier: GPL-2.0

//! Boots the system processor (GSP) of NVIDIA GPUs, and offers its firmware through fwctl.

mod abi;
mod driver;
mod falcon;
mod firmware;
mod fwctl;
mod gpu;
mod gsp;
mod monitor;
mod sys;

use kernel::{driver::Registration, prelude::*, time::Delta, InPlaceModule, ModuleMetadata};

use fwctl::policy::Scope;

module! {
    type: Nvgsp,
    name: "nvgsp",
    description: "NVIDIA GPU system processor (GSP) driver",
    license: "GPL v2",
    imports_ns: ["FWCTL"],
    params: {
        max_scope: u32 {
            default: 3,
            description: "Highest fwctl scope that user space may use, 0 to 3 (default 3)",
        },
        rpc_timeout_ms: u32 {
            default: 10000,
            description: "Time after which a silent firmware counts as hung, 1 to 60000 (default 10000)",
        },
        auto_recover: bool {
            default: true,
            description: "Reset a GPU whose firmware has failed, and boot it again (default 1)",
        },
        auto_bind: bool {
            default: true,
            description: "Take every free GPU, and not only those with driver_override (default 1)",
        },
    },
}

kernel::module_firmware!(gsp::FirmwareDeclaration);

/// The module's parameters, checked.
struct Settings {
    max_scope: Scope,
    auto_bind: bool,
    gsp: gsp::Config,
}

impl Settings {
    /// Keeps a wait that cannot be killed well short of the kernel's report of a hung task.
    const MAX_TIMEOUT_MS: u32 = 60_000;

    fn get() -> Result<Self> {
        let scope = module_parameters::max_scope.value();
        let Some(max_scope) = Scope::from_raw(scope) else {
            pr_err!("max_scope is {}, and must be from 0 to 3\n", scope);
            return Err(EINVAL);
        };
        let timeout_ms = module_parameters::rpc_timeout_ms.value();
        if !(1..=Self::MAX_TIMEOUT_MS).contains(&timeout_ms) {
            pr_err!(
                "rpc_timeout_ms is {}, and must be from 1 to {}\n",
                timeout_ms,
                Self::MAX_TIMEOUT_MS
            );
            return Err(EINVAL);
        }
        Ok(Self {
            max_scope,
            auto_bind: module_parameters::auto_bind.value(),
            gsp: gsp::Config {
                timeout: Delta::from_millis(timeout_ms.into()),
                auto_recover: module_parameters::auto_recover.value(),
            },
        })
    }
}

#[pin_data]
struct Nvgsp {
    #[pin]
    _driver: Registration<sys::driver::Adapter<driver::Card>>,
}

impl InPlaceModule for Nvgsp {
    fn init(module: &'static ThisModule) -> impl PinInit<Self, Error> {
        try_pin_init!(Self {
            _: {
                Settings::get()?;
                sys::hook::register()?;
            },
            _driver <- Registration::new(LocalModule::NAME, module),
        })
    }
}
