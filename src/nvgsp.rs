// SPDX-License-Identifier: GPL-2.0

//! Boots the GPU System Processor (GSP) of NVIDIA GPUs, and exposes its firmware through fwctl.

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

// The module parameters are declared in `sys/params.c`.
module! {
    type: Nvgsp,
    name: "nvgsp",
    description: "NVIDIA GPU system processor (GSP) driver",
    license: "GPL v2",
    imports_ns: ["FWCTL"],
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
            // SAFETY: A module is initialised only once, and no probe runs before the driver is
            // registered below.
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
