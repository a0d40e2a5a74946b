// SPDX-License-Identifier: GPL-2.0

//! `fwtest bar` and `fwtest memset`: time accesses to a BAR directly from user space, without a
//! driver.

use crate::options::Options;
use anyhow::{ensure, Result};
use serde_json::{json, Value};
use std::fs::{self, File};
use std::os::fd::AsRawFd;
use std::time::Instant;
use std::{hint, io, ptr};

/// Maps the first `size` bytes of a BAR for as long as the process lives.
fn map(options: &Options, name: &str, size: u64) -> Result<*mut u8> {
    let path = format!("/sys/bus/pci/devices/{}/{name}", options.required("gpu")?);
    let file = File::options().read(true).write(true).open(path)?;
    ensure!(size <= file.metadata()?.len(), "the BAR is too small");
    let (access, fd) = (libc::PROT_READ | libc::PROT_WRITE, file.as_raw_fd());
    // SAFETY: The kernel chooses the address, so the mapping replaces nothing.
    let base = unsafe { libc::mmap(ptr::null_mut(), size as _, access, libc::MAP_SHARED, fd, 0) };
    ensure!(base != libc::MAP_FAILED, io::Error::last_os_error());
    Ok(base.cast())
}

/// Times `work` while the GPU, which has no driver, is enabled.
fn timed(options: &Options, work: impl FnOnce()) -> Result<Value> {
    let enable = format!("/sys/bus/pci/devices/{}/enable", options.required("gpu")?);
    fs::write(&enable, "1")?;
    let start = Instant::now();
    work();
    let time = start.elapsed();
    fs::write(&enable, "0")?;
    Ok(json!({ "ms": time.as_secs_f64() * 1e3 }))
}

/// Times two reads and four writes of one BAR0 register for each of `count` markers, which is as
/// many accesses as a wipe makes.
pub fn run(options: &Options) -> Result<Value> {
    let (index, count) = (options.number("index", 0)?, options.number("count", 1)?);
    let base = map(
        options,
        "resource0",
        index.saturating_add(1).saturating_mul(4),
    )?;
    let register = base.cast::<u32>().wrapping_add(index as usize);
    // SAFETY: The word is aligned and within the mapping, which lasts as long as the process.
    let write = || unsafe { register.write_volatile(0) };
    // SAFETY: As above.
    let read = || unsafe { register.read_volatile() };
    timed(options, || {
        (0..2 * count).for_each(|_| write());
        for _ in 0..2 * count {
            write();
            read();
        }
    })
}

/// Writes zeros over the first `size` bytes of the BAR `index`.
pub fn memset(options: &Options) -> Result<Value> {
    let (index, size) = (options.number("index", 1)?, options.number("size", 1)?);
    let base = map(options, &format!("resource{index}_wc"), size)?;
    timed(options, || {
        // SAFETY: The mapping has `size` bytes, and no reference points into it.
        unsafe { base.write_bytes(0, size as usize) };
        hint::black_box(base);
    })
}
