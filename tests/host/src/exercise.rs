// SPDX-License-Identifier: GPL-2.0

//! The fuzz targets, which the property tests use too. Each target feeds arbitrary bytes to a
//! parser as the driver would, and panics if the result violates something that the driver relies
//! on.

pub(crate) mod crashcat;
mod files;
pub(crate) mod ring;
pub(crate) mod rom;
mod sequencer;

use crate::firmware::program::{Memory, Program, BLOCK};
use std::fmt::Display;

/// A parser, or a group of them, under test.
pub struct Target {
    /// The name by which `make fuzz` selects the target.
    pub name: &'static str,
    /// Checks one input, and returns whether the parser accepted it.
    pub run: fn(&[u8]) -> bool,
    /// Returns valid inputs for the fuzzer to start from.
    pub seeds: fn() -> Vec<Vec<u8>>,
}

pub use crashcat::CRASHCAT;
pub use files::FILES;
pub use ring::RING;
pub use rom::ROM;
pub use sequencer::SEQUENCER;

/// Every target.
pub const TARGETS: [Target; 5] = [ROM, FILES, SEQUENCER, RING, CRASHCAT];

/// Calls `build` with a zeroed buffer, and returns a copy of the sample input that it builds there.
pub(crate) fn sample(build: impl FnOnce(&mut [u8]) -> &mut [u8]) -> Vec<u8> {
    build(&mut vec![0; crate::samples::MAX_LEN]).to_vec()
}

/// Returns the value in `result`, or `None` for an error. Panics unless the error's message is one
/// short line of printable ASCII, which is safe to log.
fn accepted<T>(result: Result<T, impl Display>) -> Option<T> {
    result
        .inspect_err(|error| {
            let text = error.to_string();
            let printable = text.bytes().all(|byte| matches!(byte, b' '..=b'~'));
            assert!(printable && (1..256).contains(&text.len()), "{text:?}");
        })
        .ok()
}

/// Checks that the segments of a falcon program are aligned and in bounds, as the driver's loader
/// assumes. The program's image has `image_len` bytes.
fn check_program(program: &Program, image_len: usize) {
    let unit = program.boot_rom.map_or(4, |_| BLOCK);
    assert!(program.segments().count() >= 2, "{program:?}");
    for segment in program.segments() {
        let destination = segment.destination as usize;
        assert!(segment.offset + segment.len <= image_len, "{segment:?}");
        assert!(destination + segment.len <= 1 << 24, "{segment:?}");
        assert_eq!((segment.offset | segment.len | destination) % unit, 0);
        if let Memory::Imem { tag, .. } = segment.memory {
            assert_eq!(destination % BLOCK, 0);
            assert!(tag as usize * BLOCK + segment.len <= 1 << 24, "{segment:?}");
        }
    }
}
