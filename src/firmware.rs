// SPDX-License-Identifier: GPL-2.0

//! Parsers for the VBIOS and the firmware files: bytes in, checked views out.
//!
//! Everything here needs only `core`, so the same files are tested and fuzzed on the host.
//! Offsets from the input are added with saturation: a sum that overflows fails the bounds check
//! that follows it.

#![deny(unsafe_code)]
#![deny(clippy::arithmetic_side_effects, clippy::indexing_slicing)]

pub(crate) mod booter;
pub(crate) mod bootloader;
mod bytes;
mod container;
mod elf;
mod error;
pub(crate) mod fmc;
pub(crate) mod fuse;
pub(crate) mod fwsec;
pub(crate) mod gen_bootloader;
pub(crate) mod gsp;
pub(crate) mod program;
#[cfg(CONFIG_NVGSP_KUNIT_TEST)]
mod samples;
#[cfg(CONFIG_NVGSP_KUNIT_TEST)]
mod tests;
pub(crate) mod vbios;

pub(crate) use elf::Source;
pub(crate) use error::Error;

/// The result of a parser.
type Result<T> = core::result::Result<T, Error>;
