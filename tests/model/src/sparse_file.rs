// SPDX-License-Identifier: GPL-2.0

//! The memory file behind BAR1, which QEMU maps into the guest.
//!
//! The guest's accesses to the mapping never reach the model as messages. However, the kernel
//! allocates a page of the file only when someone reads or writes that page, so the holes in the
//! file show which pages the guest has left alone.

use std::{
    fs::File,
    io,
    ops::Range,
    os::{
        fd::{AsRawFd, RawFd},
        unix::fs::{FileExt, MetadataExt},
    },
};

use rustix::{
    fs::{fallocate, memfd_create, seek, FallocateFlags, MemfdFlags, SeekFrom},
    io::Errno,
};

use crate::bytes::{Fields, MIB, PAGE};

/// An access inside a memory file can only fail when the host runs out of memory.
const FAILED: &str = "the host has no memory left for BAR1";

pub(crate) struct SparseFile {
    file: File,
    size: u64,
    /// The unit in which the kernel allocates the file. It can be a huge page.
    block_size: u64,
}

/// Splits a range into pieces that are small enough for a buffer.
fn chunks(range: Range<u64>) -> impl Iterator<Item = (u64, usize)> {
    let end = range.end;
    let starts = range.step_by(MIB as usize);
    starts.map(move |start| (start, MIB.min(end - start) as usize))
}

impl SparseFile {
    pub fn new(size: u64) -> io::Result<Self> {
        let file = File::from(memfd_create("gpu-model-bar1", MemfdFlags::CLOEXEC)?);
        file.set_len(size)?;
        Ok(Self {
            block_size: file.metadata()?.blksize(),
            file,
            size,
        })
    }

    pub fn size(&self) -> u64 {
        self.size
    }

    pub fn fd(&self) -> RawFd {
        self.file.as_raw_fd()
    }

    fn holds(&self, offset: u64, len: usize) -> bool {
        offset.saturating_add(len as u64) <= self.size
    }

    /// Reads bytes without allocating their pages. A read past the end returns all ones.
    pub fn read(&self, offset: u64, bytes: &mut [u8]) {
        match self.holds(offset, bytes.len()) {
            true => self.file.read_exact_at(bytes, offset).expect(FAILED),
            false => bytes.fill(0xff),
        }
    }

    pub fn word(&self, offset: u64) -> u32 {
        let mut bytes = [0; 4];
        self.read(offset, &mut bytes);
        u32::from_le_bytes(bytes)
    }

    /// Writes bytes. A write past the end is dropped.
    pub fn write(&self, offset: u64, bytes: &[u8]) {
        if self.holds(offset, bytes.len()) {
            self.file.write_all_at(bytes, offset).expect(FAILED);
        }
    }

    /// Repeats `word` over an aligned range. Filling with 0 frees the pages.
    pub fn fill(&self, range: Range<u64>, word: u32) {
        let len = range.end.saturating_sub(range.start);
        if word != 0 {
            let pattern = word.to_le_bytes().repeat(len.min(MIB) as usize / 4);
            chunks(range).for_each(|(start, len)| self.write(start, &pattern[..len]));
        } else if len > 0 {
            let flags = FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE;
            fallocate(&self.file, flags, range.start, len).expect(FAILED);
        }
    }

    fn find(&self, what: SeekFrom) -> u64 {
        match seek(&self.file, what) {
            Err(Errno::NXIO) => self.size,
            found => found.expect(FAILED),
        }
    }

    /// Returns the first offset in `range` whose page has been read or written.
    ///
    /// A block that lies partly outside the range is ignored, since the access may have been to
    /// the other part.
    pub fn first_touched(&self, range: Range<u64>) -> Option<u64> {
        let start = range.start.next_multiple_of(self.block_size);
        let found = self.find(SeekFrom::Data(start));
        (found < range.end - range.end % self.block_size).then_some(found)
    }

    /// Returns the allocated parts of a page-aligned range, as runs of equal words.
    pub fn runs(&self, range: Range<u64>) -> Vec<(Range<u64>, u32)> {
        let mut runs: Vec<(Range<u64>, u32)> = Vec::new();
        let mut push = |start: u64, len: usize, word: u32| match runs.last_mut() {
            Some((last, same)) if last.end == start && *same == word => last.end += len as u64,
            _ => runs.push((start..start + len as u64, word)),
        };
        let mut buffer = vec![0; MIB as usize];
        let mut data = self.find(SeekFrom::Data(range.start));
        while data < range.end {
            let hole = self.find(SeekFrom::Hole(data)).min(range.end);
            for (start, len) in chunks(data..hole) {
                self.read(start, &mut buffer[..len]);
                for (at, page) in (start..).step_by(PAGE).zip(buffer[..len].chunks(PAGE)) {
                    let is_uniform = page[4..] == page[..page.len() - 4];
                    let step = if is_uniform { page.len() } else { 4 };
                    for offset in (0..page.len()).step_by(step) {
                        push(at + offset as u64, step, page.word(offset));
                    }
                }
            }
            data = self.find(SeekFrom::Data(hole));
        }
        runs
    }
}
