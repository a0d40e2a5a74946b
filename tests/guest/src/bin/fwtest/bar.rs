// SPDX-License-Identifier: GPL-2.0

//! What register accesses cost with no driver in the way.

use crate::options::Options;
use anyhow::{ensure, Result};
use serde_json::{json, Value};
use std::fs::{self, File};
use std::os::fd::AsRawFd;
use std::time::Instant;
use std::{io, ptr};

/// Accesses one register of a GPU that has no driver, as often as a wipe of `count` markers does.
pub fn run(options: &Options) -> Result<Value> {
    let device = format!("/sys/bus/pci/devices/{}", options.required("gpu")?);
    let (index, count) = (options.number("index", 0)?, options.number("count", 1)?);
    let mut open = File::options();
    let file = open
        .read(true)
        .write(true)
        .open(format!("{device}/resource0"))?;
    let size = file.metadata()?.len();
    ensure!(index < size / 4, "BAR0 has no such word");
    let (access, fd) = (libc::PROT_READ | libc::PROT_WRITE, file.as_raw_fd());
    // SAFETY: The kernel chooses the address, so the mapping replaces nothing.
    let base = unsafe { libc::mmap(ptr::null_mut(), size as _, access, libc::MAP_SHARED, fd, 0) };
    ensure!(base != libc::MAP_FAILED, io::Error::last_os_error());
    let register = base.cast::<u32>().wrapping_add(index as usize);
    // SAFETY: The word is aligned and within the mapping, which lasts as long as the process.
    let write = || unsafe { register.write_volatile(0) };
    // SAFETY: As above.
    let read = || unsafe { register.read_volatile() };

    fs::write(format!("{device}/enable"), "1")?;
    let start = Instant::now();
    (0..2 * count).for_each(|_| write());
    for _ in 0..2 * count {
        write();
        read();
    }
    let time = start.elapsed();
    fs::write(format!("{device}/enable"), "0")?;
    Ok(json!({ "ms": time.as_secs_f64() * 1e3 }))
}
