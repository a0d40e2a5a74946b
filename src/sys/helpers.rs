// SPDX-License-Identifier: GPL-2.0

//! Bindings for the C files in this folder, which bindgen generates from their headers.

#![allow(non_camel_case_types, unreachable_pub, missing_docs)]
// Some kernel structures have empty members, which this lint reports as not FFI-safe.
#![allow(improper_ctypes)]

use kernel::{bindings::*, ffi};

include!(env!("NVGSP_HELPERS"));
