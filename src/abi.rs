// SPDX-License-Identifier: GPL-2.0

//! The data structures of firmware 570.144, and the functions that fill in the larger ones.

pub(crate) mod arguments;
pub(crate) mod early;

/// The definitions that bindgen generates from `bindings/`, including the user-space interface.
#[allow(non_camel_case_types, dead_code, unreachable_pub, missing_docs)]
pub(crate) mod raw {
    include!(env!("NVGSP_BINDINGS"));
}

/// The firmware version that these definitions describe.
pub(crate) const VERSION: &str = "570.144";

/// The GSP's page size, which is independent of the kernel's page size.
pub(crate) const PAGE: usize = raw::GSP_PAGE_SIZE as usize;
