// SPDX-License-Identifier: GPL-2.0

//! The fuzz target for the decoder of sequencer programs.

use super::{accepted, Target};
use crate::{
    gsp::boot::sequencer::program::{Op, Program, MAX_DELAY_US, MAX_TIMEOUT_US, SAVE_SLOTS},
    sequencer_samples::{payload, BAR_SIZE, EVERY_OP_WORDS},
};

/// The sequencer target. An input is the payload of the firmware's event that carries a program.
pub const SEQUENCER: Target = Target {
    name: "sequencer",
    run: |payload| run(payload).is_some(),
    seeds: || vec![payload(&EVERY_OP_WORDS).collect()],
};

fn run(payload: &[u8]) -> Option<()> {
    let program = accepted(Program::parse(payload, BAR_SIZE))?;
    let (mut words, mut delay) = (0, 0);
    for op in program.ops() {
        let (len, register) = match op {
            Op::Write { address, .. } => (3, address),
            Op::Modify { address, .. } => (4, address),
            Op::Poll {
                address,
                timeout_us,
                ..
            } => {
                assert!((1..=MAX_TIMEOUT_US).contains(&timeout_us), "{op:?}");
                (6, address)
            }
            Op::Delay { us } => {
                delay += u64::from(us);
                (2, 0)
            }
            Op::Store { address, slot } => {
                assert!(slot < SAVE_SLOTS, "{op:?}");
                (3, address)
            }
            Op::CoreReset | Op::CoreStart | Op::CoreWaitForHalt | Op::CoreResume => (1, 0),
        };
        assert!(register % 4 == 0 && register + 4 <= BAR_SIZE, "{op:?}");
        words += len;
    }
    assert!(delay <= MAX_DELAY_US.into());
    // The decoded operations must add up to exactly the length that the payload declares.
    assert_eq!(u32::to_le_bytes(words), payload[4..8]);
    Some(())
}
