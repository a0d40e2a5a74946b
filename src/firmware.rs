// SPDX-License-Identifier: GPL-2.0

//! Parsers for the VBIOS and the firmware files. Each takes bytes and returns a validated
//! structure.
//!
//! The parsers use only `core`, so the same source files are tested and fuzzed in user space.
//! Offsets from the input are added with saturating arithmetic. A sum that would overflow then
//! fails the bounds check that follows it.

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
