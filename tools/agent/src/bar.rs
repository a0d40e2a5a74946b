// SPDX-License-Identifier: GPL-2.0

//! Reads a GPU's registers directly, bypassing its driver.

use rustix::mm::{mmap, munmap, MapFlags, ProtFlags};
use std::ffi::c_void;
use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::ptr;

/// A PCI device's first BAR, mapped for reading.
struct Bar {
    base: *mut c_void,
    size: usize,
}

impl Bar {
    fn map(device: &str) -> io::Result<Self> {
        let file = File::open(format!("{device}/resource0"))?;
        let size = file.metadata()?.len() as usize;
        let (read, shared) = (ProtFlags::READ, MapFlags::SHARED);
        // SAFETY: The kernel chooses the address, so the mapping replaces nothing.
        let base = unsafe { mmap(ptr::null_mut(), size, read, shared, file, 0) }?;
        Ok(Self { base, size })
    }

    fn read(&self, offset: usize) -> Option<u32> {
        let valid = offset % 4 == 0 && offset / 4 < self.size / 4;
        // SAFETY: The word is aligned and within the mapping, which lasts as long as `self`.
        valid.then(|| unsafe { self.base.byte_add(offset).cast::<u32>().read_volatile() })
    }
}

impl Drop for Bar {
    fn drop(&mut self) {
        // SAFETY: This is the mapping that `map` made, and no reference points into it.
        let _ = unsafe { munmap(self.base, self.size) };
    }
}

/// Prints the 32-bit registers at `offsets` in BAR0 of the device whose sysfs directory is
/// `device`.
pub fn print(device: &str, offsets: &[String]) -> io::Result<()> {
    let bar = Bar::map(device)?;
    let driven = fs::exists(format!("{device}/driver"))?;
    let enable = |value| match driven {
        true => Ok(()),
        false => fs::write(format!("{device}/enable"), value),
    };
    enable("1")?;
    let read = |offset: &String| Some(bar.read(offset.parse().ok()?)?.to_string());
    let words: Option<Vec<_>> = offsets.iter().map(read).collect();
    enable("0")?;
    println!("{}", words.ok_or(ErrorKind::InvalidInput)?.join(" "));
    Ok(())
}
