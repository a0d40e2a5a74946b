// SPDX-License-Identifier: GPL-2.0

//! Random requests of many sizes, for which the GPU model's exact reply is known in advance.
//!
//! The model echoes the parameter bytes that it does not fill in. Those bytes are random here, so
//! each reply is unique, and a reply that reaches the wrong caller is noticed.

use crate::device::{get32, message, set32, Device, HEADER, UNTOUCHED};
use crate::options::Options;
use crate::random::Random;
use crate::sys::{self, Errno};
use anyhow::{bail, ensure, Result};
use serde_json::{json, Value};
use sha2::{Digest, Sha256};
use std::fs::File;
use std::time::{Duration, Instant};

const NOT_SUPPORTED: u32 = 0x56;

/// A control, with the functions that build a request for it and predict the reply.
pub struct Kind {
    control: u32,
    pub size: usize,
    /// How often a mixed load sends this control, relative to the other controls.
    pub weight: usize,
    /// Whether some boards answer that they do not support this control.
    optional: bool,
    /// Turns random bytes into valid parameters.
    ask: fn(&mut Random, &mut [u8]),
    /// Turns the request's parameters into those of the expected reply.
    answer: fn(&mut [u8]),
}

const UPLOAD: Kind = Kind {
    control: 0x2080_4003,
    size: 334_344,
    weight: 1,
    optional: true,
    // Declare no vGPU types, so that all 64 slots for types may hold random bytes.
    ask: |_, p| p[..8].fill(0),
    answer: |_| (),
};

pub const KINDS: [Kind; 8] = [
    // CE_GET_FAULT_METHOD_BUFFER_SIZE
    Kind {
        control: 0x2080_2a08,
        size: 4,
        weight: 10,
        optional: false,
        ask: |_, _| (),
        answer: |p| set32(p, 0, 0x5000),
    },
    // PERF_GET_VID_ENG_PERFMON_SAMPLE
    Kind {
        control: 0x2080_2087,
        size: 12,
        weight: 15,
        optional: false,
        ask: |random, p| set32(p, 0, 1 + random.word() % 4),
        answer: |p| {
            set32(p, 4, [5, 9, 2, 1][p[0] as usize - 1]);
            set32(p, 8, 167_000);
        },
    },
    // GSP_GET_FEATURES
    Kind {
        control: 0x2080_3601,
        size: 72,
        weight: 30,
        optional: false,
        ask: |_, _| (),
        answer: |p| {
            p[..70].fill(0);
            p[..13].copy_from_slice(b"\x01\0\0\0\x01\x01570.144");
        },
    },
    // BIOS_GET_INFO_V2
    Kind {
        control: 0x2080_0810,
        size: 124,
        weight: 40,
        optional: false,
        ask: |random, p| {
            let count = 1 + random.below(12);
            set32(p, 0, count as u32);
            (0..count).for_each(|slot| set32(p, 4 + 8 * slot, random.word() % 2));
        },
        answer: |p| {
            for at in (4..).step_by(8).take(p[0].into()) {
                set32(p, at + 4, [0x9402_2648, 0x70][usize::from(p[at])]);
            }
        },
    },
    // PERF_GET_LEVEL_INFO_V2, for one clock.
    Kind {
        control: 0x2080_200b,
        size: 780,
        weight: 90,
        optional: false,
        ask: |random, p| {
            p[..16].fill(0);
            set32(p, 0, random.word() % 5);
            set32(p, 12, 1);
            set32(p, 776, 1);
        },
        answer: |p| {
            let khz = 405_000 * (get32(p, 0) + 1);
            for (at, value) in [(16, khz), (20, khz), (24, 210_000), (28, khz + 105_000)] {
                set32(p, at, value);
            }
        },
    },
    // NVLINK_GET_COUNTERS, for one counter of link 0.
    Kind {
        control: 0x2080_3004,
        size: 16_912,
        weight: 10,
        optional: true,
        ask: |random, p| {
            p[..16].fill(0);
            set32(p, 0, 1 << random.below(4));
            set32(p, 8, 1);
        },
        answer: |p| {
            let counter = get32(p, 0).trailing_zeros();
            p[16..][..264].fill(0);
            set32(p, 24 + 8 * counter as usize, 1000 + counter);
        },
    },
    // PERF_GET_GPUMON_PERFMON_UTIL_SAMPLES_V2. The expected reply has zeros in the fields that the
    // driver must clear before user space sees them.
    Kind {
        control: 0x2080_2096,
        size: 55_888,
        weight: 4,
        optional: false,
        ask: |_, p| {
            p[0] = 2;
            p[4..].fill(0);
        },
        answer: |p| {
            set32(p, 8, 72);
            for (slot, sample) in p[16..].chunks_mut(776).enumerate() {
                sample[..8].copy_from_slice(&(167_000_000 * (slot as u64 + 1)).to_le_bytes());
                for (engine, load) in sample[8..].chunks_mut(128).zip([12, 37, 5, 9, 2, 1]) {
                    set32(engine, 0, 100 * load);
                    set32(engine, 4, 100);
                }
            }
        },
    },
    UPLOAD,
];

/// The result of a call that either got the expected reply or failed with an errno.
pub struct Outcome {
    pub status: Result<u32, Errno>,
    /// The time spent in the ioctl.
    pub time: Duration,
}

impl Kind {
    fn request(&self, random: &mut Random) -> Vec<u8> {
        let mut request = message(self.control, self.size);
        random.fill(&mut request[HEADER..]);
        (self.ask)(random, &mut request[HEADER..]);
        request
    }

    fn send(&self, file: &File, request: Vec<u8>) -> Result<Outcome> {
        let mut reply = vec![UNTOUCHED; request.len()];
        let start = Instant::now();
        let result = sys::rpc(file, 1, &request, &mut reply);
        let time = start.elapsed();
        let status = result.map(|_| get32(&reply, 4));

        let mut expected = request;
        match status {
            Err(_) => return Ok(Outcome { status, time }),
            Ok(NOT_SUPPORTED) if self.optional => set32(&mut expected, 4, NOT_SUPPORTED),
            Ok(_) => (self.answer)(&mut expected[HEADER..]),
        }
        if result != Ok(expected.len()) || reply != expected {
            let at = reply.iter().zip(&expected).position(|(a, b)| a != b);
            bail!(
                "a wrong reply to control {:#x}: length {result:?}, status {status:x?}, first \
                 difference at {at:?}",
                self.control
            );
        }
        Ok(Outcome { status, time })
    }

    /// Sends a random request for this control. Fails if the reply is not the expected one.
    pub fn call(&self, file: &File, random: &mut Random) -> Result<Outcome> {
        self.send(file, self.request(random))
    }
}

/// Sends `count` vGPU type uploads, and returns the SHA-256 of the parameters of each.
pub fn upload(options: &Options) -> Result<Value> {
    let file = Device::find(options)?.open()?;
    let mut random = Random::new(options.number("seed", 0)?);
    let mut hashes = Vec::new();
    for _ in 0..options.number("count", 1)? {
        let request = UPLOAD.request(&mut random);
        hashes.push(format!("{:x}", Sha256::digest(&request[HEADER..])));
        // After a nonzero status the driver returns the request unchanged, so a matching reply
        // would not show that the data reached the firmware and came back.
        let status = UPLOAD.send(&file, request)?.status?;
        ensure!(status == 0, "the upload got status {status:#x}");
    }
    Ok(json!(hashes))
}
