// SPDX-License-Identifier: GPL-2.0

//! Sequencer payloads for the KUnit suite, the host tests and the fuzzer.

use crate::gsp::boot::sequencer::program::Op;

/// The size of BAR0 on most GPUs.
pub(crate) const BAR_SIZE: usize = 16 << 20;

/// A program with every operation.
#[rustfmt::skip]
pub(crate) const EVERY_OP_WORDS: [u32; 22] = [
    0, 0x11_0040, 0xfe,
    1, 0x11_0600, 0x7, 0x5,
    2, 0x11_0118, 0x3, 0x2, 0, 1,
    3, 10,
    4, 0xff_fffc, 7,
    5, 6, 7, 8,
];

/// The operations that [`EVERY_OP_WORDS`] decodes to.
pub(crate) const EVERY_OP: [Op; 9] = [
    Op::Write {
        address: 0x11_0040,
        value: 0xfe,
    },
    Op::Modify {
        address: 0x11_0600,
        mask: 0x7,
        value: 0x5,
    },
    Op::Poll {
        address: 0x11_0118,
        mask: 0x3,
        value: 0x2,
        timeout_us: 4_000_000,
        code: 1,
    },
    Op::Delay { us: 10 },
    Op::Store {
        address: 0xff_fffc,
        slot: 7,
    },
    Op::CoreReset,
    Op::CoreStart,
    Op::CoreWaitForHalt,
    Op::CoreResume,
];

/// Returns an event payload with the program `words`. Its header declares a buffer of 4096 words.
pub(crate) fn payload(words: &[u32]) -> impl Iterator<Item = u8> + '_ {
    [4096, words.len() as u32]
        .into_iter()
        .chain([0; 8])
        .chain(words.iter().copied())
        .flat_map(u32::to_le_bytes)
}
