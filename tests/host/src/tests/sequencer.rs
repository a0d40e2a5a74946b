// SPDX-License-Identifier: GPL-2.0

//! Tests the decoder of sequencer programs.

use super::{corpus, refusal};
use crate::{
    gsp::boot::sequencer::program::{Op, Program, MAX_TIMEOUT_US},
    sequencer_samples::{payload, BAR_SIZE, EVERY_OP, EVERY_OP_WORDS},
};
use std::fs;

fn decode(words: &[u32]) -> Result<Vec<Op>, String> {
    let payload: Vec<_> = payload(words).collect();
    match Program::parse(&payload, BAR_SIZE) {
        Ok(program) => Ok(program.ops().collect()),
        Err(error) => Err(error.to_string()),
    }
}

#[test]
fn every_operation_is_decoded_and_padding_is_not() {
    let payload: Vec<_> = payload(&EVERY_OP_WORDS).chain([0; 24]).collect();
    let ops: Vec<_> = Program::parse(&payload, BAR_SIZE).unwrap().ops().collect();
    assert_eq!(ops, EVERY_OP);
}

#[test]
fn a_long_timeout_is_capped() {
    for (asked, given) in [(1, 1), (u32::MAX, MAX_TIMEOUT_US)] {
        let ops = decode(&[2, 0, 1, 1, asked, 0]).unwrap();
        assert!(matches!(ops[..], [Op::Poll { timeout_us, .. }] if timeout_us == given));
    }
}

#[test]
fn refusals_name_the_step() {
    let cases: [(&[u32], &str); 7] = [
        (&[5, 9], "step 1 has the unknown opcode 0x9"),
        (&[5, 6, 2, 0, 0], "it ends in the middle of step 2"),
        (&[0, 0x102, 0], "step 0 names register 0x102"),
        (&[1, 0x100_0000, 0, 0], "step 0 names register 0x1000000"),
        (&[4, 0, 8], "step 0 stores to index 8"),
        (&[3, 4_000_000, 3, 1], "step 1 asks for a delay of 1 us"),
        (&[5; 4096], "it claims 4096 words of a buffer of 4096"),
    ];
    for (words, expected) in cases {
        let text = refusal(decode(words));
        assert!(text.contains(expected), "{text}");
    }
}

/// Encodes one line of a captured sequencer program. Returns its words, and the operation that they
/// should decode to.
fn assemble(line: &str) -> (Vec<u32>, Op) {
    let hex = |text| u32::from_str_radix(text, 16).unwrap();
    match line.split_whitespace().skip(1).collect::<Vec<_>>()[..] {
        ["wr32", address, value] => {
            let words = vec![0, hex(address), hex(value)];
            let (address, value) = (words[1] as usize, words[2]);
            (words, Op::Write { address, value })
        }
        ["poll", address, mask, value, timeout] => {
            let (mask, value, timeout_us) = (hex(mask), hex(value), timeout.parse().unwrap());
            let op = Op::Poll {
                address: hex(address) as usize,
                mask,
                value,
                timeout_us,
                code: 0,
            };
            (vec![2, hex(address), mask, value, timeout_us, 0], op)
        }
        ["core", "reset"] => (vec![5], Op::CoreReset),
        ["core", "start"] => (vec![6], Op::CoreStart),
        ["core", "wait", "halt"] => (vec![7], Op::CoreWaitForHalt),
        ["core", "resume"] => (vec![8], Op::CoreResume),
        _ => panic!("unknown line in the capture: {line}"),
    }
}

#[test]
fn a_real_ga106s_program() {
    let Some(path) = corpus(
        "a_real_ga106s_program",
        "captures/ga106-570.144-seq-ops.txt",
    ) else {
        return;
    };
    let capture = fs::read_to_string(path).unwrap();
    let (words, ops): (Vec<_>, Vec<_>) = capture.lines().map(assemble).unzip();
    let words = words.concat();
    // 0x18e8 is the length of this message in logs from real GA10x GPUs, including 80 bytes of
    // headers.
    assert_eq!(80 + payload(&words).count(), 0x18e8);
    assert_eq!(decode(&words).unwrap(), ops);
}
