// SPDX-License-Identifier: GPL-2.0

//! Compiles the parts of the driver that need only `core` for the host, and tests them there.
//!
//! The driver's items are `pub(crate)`, so the tests are modules of this crate.

/// The driver's module tree, without the modules that need the kernel.
#[path = "../../../src"]
#[allow(dead_code, reason = "the callers are in the kernel")]
#[allow(unexpected_cfgs, reason = "Kconfig symbols")]
mod driver {
    pub(crate) mod firmware;
    #[cfg(test)]
    pub(crate) mod fwctl {
        pub(crate) mod policy;
    }
    pub(crate) mod gsp {
        pub(crate) mod diag {
            pub(crate) mod crashcat {
                pub(crate) mod report;
                pub(crate) mod text;
                pub(crate) mod wayfinder;
            }
            pub(crate) mod severity;
        }
        pub(crate) mod boot {
            pub(crate) mod layout;
            pub(crate) mod pages;
            pub(crate) mod sequencer {
                pub(crate) mod program;
            }
        }
        pub(crate) mod rm {
            pub(crate) mod vram {
                pub(crate) mod free;
            }
        }
        pub(crate) mod rpc {
            pub(crate) mod ring;
        }
        pub(crate) mod wipe {
            pub(crate) mod places;
        }
    }
}

use driver::{firmware, gsp};

/// The firmware's structures and constants, which `make build/bindings.rs` generates.
mod abi {
    #[allow(dead_code, non_camel_case_types, reason = "generated")]
    pub(crate) mod raw {
        include!("../../../build/bindings.rs");
    }
}
pub mod exercise;
#[cfg(test)]
#[path = "../../../src/gsp/boot/layout/samples.rs"]
mod layout_samples;
#[path = "../../../src/firmware/samples.rs"]
#[allow(dead_code, reason = "some of it serves only tests")]
mod samples;
#[path = "../../../src/gsp/boot/sequencer/program/samples.rs"]
#[allow(dead_code, reason = "some of it serves only tests")]
mod sequencer_samples;
#[cfg(test)]
mod tests;
