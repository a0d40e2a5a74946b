// SPDX-License-Identifier: GPL-2.0

//! The sequencer decoder's KUnit suite.

use super::{
    samples::{self, BAR_SIZE, EVERY_OP, EVERY_OP_WORDS},
    Error as Refusal, Program,
};
use kernel::prelude::*;

/// Builds an event payload with the program `words`.
fn payload(words: &[u32]) -> Result<KVec<u8>> {
    let mut bytes = KVec::new();
    for byte in samples::payload(words) {
        bytes.push(byte, GFP_KERNEL)?;
    }
    Ok(bytes)
}

/// Returns the error with which the program `words` is rejected, or `None` if it is accepted.
fn refusal(words: &[u32]) -> Result<Option<Refusal>> {
    Ok(Program::parse(&payload(words)?, BAR_SIZE).err())
}

#[kunit_tests(nvgsp_sequencer)]
mod suite {
    use super::*;

    #[test]
    fn every_operation_is_decoded() -> Result {
        let mut payload = payload(&EVERY_OP_WORDS)?;
        // If the decoder read this padding as part of the program, it would see writes to register
        // 0.
        payload.extend_from_slice(&[0; 24], GFP_KERNEL)?;
        let program = Program::parse(&payload, BAR_SIZE).map_err(|_| EINVAL)?;
        assert!(program.ops().eq(EVERY_OP));
        Ok(())
    }

    #[test]
    fn a_short_payload_is_refused() -> Result {
        let payload = payload(&EVERY_OP_WORDS)?;
        for len in 0..payload.len() {
            let result = Program::parse(payload.get(..len).ok_or(EINVAL)?, BAR_SIZE);
            assert!(matches!(result, Err(Refusal::Short { .. })));
        }
        Ok(())
    }

    #[test]
    fn a_bad_step_refuses_the_whole_program() -> Result {
        let step = 1;
        let cases: [(&[u32], _); 4] = [
            (&[5, 9], Refusal::Opcode { step, opcode: 9 }),
            (&[5, 0, 0x100], Refusal::Unfinished { step }),
            (&[5, 4, 0x100, 8], Refusal::Slot { step, slot: 8 }),
            (&[3, 4_000_000, 3, 1], Refusal::Delay { step, us: 1 }),
        ];
        for (words, expected) in cases {
            assert_eq!(refusal(words)?, Some(expected));
        }
        Ok(())
    }

    #[test]
    fn registers_are_words_inside_the_bar() -> Result {
        for address in [0x102, 0x100_0000, 0xffff_fffc] {
            let expected = Refusal::Address { step: 0, address };
            assert_eq!(refusal(&[0, address, 1])?, Some(expected));
        }
        Ok(())
    }
}
