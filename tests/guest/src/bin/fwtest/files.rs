// SPDX-License-Identifier: GPL-2.0

//! Opening and closing, in numbers.

use crate::device::Device;
use crate::options::Options;
use crate::random::Random;
use crate::sys::{self, Victim};
use crate::verified::KINDS;
use anyhow::{Context, Result};
use serde_json::{json, Value};
use std::io::{Read, Write};
use std::os::unix::net::UnixStream;
use std::thread;
use std::time::Duration;

/// Far more than the driver allows, so that the limit of the process is not what `fill` finds.
const OPEN_FILES: u64 = 4096;

/// Opens the device, says so, and is busy with it until it is killed. With `reopen`, the kill may
/// also come in the middle of an open or a close.
fn victim(device: &Device, mut parent: UnixStream, mut random: Random, reopen: bool) -> Result<()> {
    let mut file = device.open()?;
    parent.write_all(&[0])?;
    loop {
        if reopen {
            drop(file);
            file = device.open()?;
        } else {
            let kind = &KINDS[random.below(KINDS.len())];
            kind.call(&file, &mut random)?.status?;
        }
    }
}

pub fn churn(options: &Options) -> Result<Value> {
    let device = Device::find(options)?;
    let mut random = Random::new(options.number("seed", 0)?);
    let (mut closed, mut killed) = (0, 0);
    for round in 0..options.number("count", 1)? {
        if round % 5 != 0 {
            // The first file after a kill would be the one to get a reply that is not its own.
            KINDS[3].call(&device.open()?, &mut random)?.status?;
            closed += 1;
            continue;
        }
        let (mut ours, theirs) = UnixStream::pair()?;
        let child = Victim::fork(|| {
            let failure = victim(&device, theirs, Random::new(round), round % 10 == 0);
            eprintln!("a victim ended before its time: {failure:?}");
        })?;
        ours.read_exact(&mut [0])
            .context("a victim could not open")?;
        thread::sleep(Duration::from_micros(random.next() % 4000));
        drop(child);
        killed += 1;
    }
    Ok(json!({ "closed": closed, "killed": killed }))
}

/// Also shows that the first and the last file work at the limit, and that a close makes room.
pub fn fill(options: &Options) -> Result<Value> {
    sys::allow_open_files(OPEN_FILES)?;
    let device = Device::find(options)?;
    let mut files = Vec::new();
    let errno = loop {
        match device.open() {
            Ok(file) => files.push(file),
            Err(errno) => break errno,
        }
    };
    let opened = files.len();
    files.pop();
    files.push(device.open().context("a close made no room")?);
    for file in [&files[0], &files[files.len() - 1]] {
        KINDS[3].call(file, &mut Random::new(0))?.status?;
    }
    Ok(json!({ "opened": opened, "errno": errno.to_string() }))
}
