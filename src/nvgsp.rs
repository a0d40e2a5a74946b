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
mod settings;
mod slots;
mod sys;

use kernel::{driver::Registration, prelude::*, InPlaceModule, ModuleMetadata};

// `sys/params.c` has the parameters `auto_bind` and `gpus`.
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
    },
}

kernel::module_firmware!(gsp::boot::Declaration);

#[pin_data]
struct Nvgsp {
    #[pin]
    _driver: Registration<sys::driver::Adapter<driver::NvgspDriver>>,
    _slots: slots::Registry,
}

impl InPlaceModule for Nvgsp {
    fn init(module: &'static ThisModule) -> impl PinInit<Self, Error> {
        try_pin_init!(Self {
            // SAFETY: A module is initialised once, and no probe runs before its driver is there.
            _slots: unsafe { slots::Registry::new() },
            _: {
                settings::check_parameters()?;
                // SAFETY: As above.
                unsafe { sys::firmware::init() };
                sys::hook::register()?;
            },
            _driver <- Registration::new(LocalModule::NAME, module),
        })
    }
}
