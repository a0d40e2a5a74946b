// SPDX-License-Identifier: GPL-2.0

//! `fwtest churn` and `fwtest fill`: open and close the fwctl device many times.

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

/// The open-file limit that `fill` sets for itself. It is far above the driver's limit, so that
/// `fill` reaches the driver's limit first.
const OPEN_FILES: u64 = 4096;

/// Opens the device, tells `parent`, and then makes calls until this process is killed. With
/// `reopen` it closes and reopens the device instead, so that the kill may interrupt an open or a
/// close.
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
            // Check a call on a new file. If a killed process left a reply behind, this call would
            // be the one to receive it by mistake.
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

/// Opens the device until the driver refuses, and reports the count and the errno. It also checks
/// that closing a file makes room for another, and that the first and last files still work.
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
