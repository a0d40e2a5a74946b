// SPDX-License-Identifier: GPL-2.0

//! What is particular to firmware 570.144: its structures, and how the larger ones are filled in.

pub(crate) mod arguments;
pub(crate) mod early;

/// Made by bindgen from `bindings/`, with the user-space interface among it.
#[allow(non_camel_case_types, dead_code, unreachable_pub, missing_docs)]
pub(crate) mod raw {
    include!(env!("NVGSP_BINDINGS"));
}

/// The firmware that these definitions describe.
pub(crate) const VERSION: &str = "570.144";

/// The GSP's page size, whatever the kernel's is.
pub(crate) const PAGE: usize = raw::GSP_PAGE_SIZE as usize;
