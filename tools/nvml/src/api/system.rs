// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The functions that concern no particular GPU: initialization, shutdown and versions.

use crate::abi::{INIT_FLAG_FORCE_INIT, INIT_FLAG_NO_ATTACH, INIT_FLAG_NO_GPUS};
use crate::error::{self, Error};
use crate::ffi::{export, guard, Text};
use crate::registry;
use std::ffi::c_char;

/// Initializes the library. Valid flags have no effect, because initialization always succeeds
/// without a GPU and never attaches to a GPU.
#[no_mangle]
extern "C" fn nvmlInitWithFlags(flags: u32) -> u32 {
    let known = INIT_FLAG_NO_GPUS | INIT_FLAG_NO_ATTACH | INIT_FLAG_FORCE_INIT;
    guard(|| match flags & !known {
        0 => registry::init(),
        _ => Err(Error::InvalidArgument),
    })
}

#[no_mangle]
extern "C" fn nvmlInit_v2() -> u32 {
    guard(registry::init)
}

#[no_mangle]
extern "C" fn nvmlInit() -> u32 {
    guard(registry::init)
}

#[no_mangle]
extern "C" fn nvmlShutdown() -> u32 {
    guard(registry::shutdown)
}

#[no_mangle]
extern "C" fn nvmlErrorString(code: u32) -> *const c_char {
    error::text(code).as_ptr()
}

export! {
    /// Returns the firmware's version, because programs compare the result with releases of
    /// NVIDIA's driver, and the firmware is numbered like that driver.
    fn nvmlSystemGetDriverVersion(version: Text[length]) {
        version.set(nvgsp::FIRMWARE_VERSION)
    }

    fn nvmlSystemGetNVMLVersion(version: Text[length]) {
        version.set(env!("CARGO_PKG_VERSION"))
    }
}
