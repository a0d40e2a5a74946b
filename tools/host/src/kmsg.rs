// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Reads the kernel log.

use nvgsp::{bytes::printable, Gpu, System};
use std::io::{self, Read, Seek, SeekFrom};
use std::{fs::File, os::unix::fs::OpenOptionsExt};

/// Returns the kernel log lines that name `gpu`, oldest first, or `None` if the log cannot be read.
pub fn about(system: &System, gpu: &Gpu) -> Option<Vec<String>> {
    match gpu.remote() {
        Some(guest) => Some(guest.log(gpu.address())),
        None => read(system, gpu, libc::LOG_DEBUG),
    }
}

/// Returns the host's log lines that name `gpu` and have the level `KERN_ERR` or worse.
pub fn errors(system: &System, gpu: &Gpu) -> Vec<String> {
    read(system, gpu, libc::LOG_ERR).unwrap_or_default()
}

fn read(system: &System, gpu: &Gpu, mildest: i32) -> Option<Vec<String>> {
    let address = gpu.address().to_string();
    let lines = Reader::open(system).ok()?.lines().into_iter();
    let wanted = lines.filter(|(level, line)| *level <= mildest && line.contains(&address));
    Some(wanted.map(|(_, line)| line).collect())
}

#[derive(Debug)]
pub struct Reader(File);

impl Reader {
    pub fn open(system: &System) -> io::Result<Self> {
        let mut options = File::options();
        options.read(true).custom_flags(libc::O_NONBLOCK);
        Ok(Self(options.open(system.path("/dev/kmsg"))?))
    }

    /// Opens the log at its end, so that only later lines are read.
    pub fn from_now(system: &System) -> io::Result<Self> {
        let mut reader = Self::open(system)?;
        reader.0.seek(SeekFrom::End(0)).map(|_| reader)
    }

    /// Returns the lines logged since the last call, each with its level.
    pub fn lines(&mut self) -> Vec<(i32, String)> {
        let (mut lines, mut records) = (Vec::new(), [0; 8192]);
        loop {
            match self.0.read(&mut records) {
                Ok(size @ 1..) => {
                    lines.extend(records[..size].split(|&b| b == b'\n').filter_map(parse));
                }
                // The record was overwritten meanwhile, and the next read gives a later one.
                Err(error) if error.kind() == io::ErrorKind::BrokenPipe => {}
                _ => return lines,
            }
        }
    }
}

/// Turns `priority,sequence,microseconds,flags;text` into a level, and a line as dmesg prints it.
fn parse(record: &[u8]) -> Option<(i32, String)> {
    let line = printable(record.split(|&b| b == b'\n').next()?);
    let (prefix, text) = line.split_once(';')?;
    let mut fields = prefix.split(',');
    let level = fields.next()?.parse::<i32>().ok()? & libc::LOG_PRIMASK;
    let time: u64 = fields.nth(1)?.parse().ok()?;
    Some((
        level,
        format!("[{:5}.{:06}] {text}", time / 1_000_000, time % 1_000_000),
    ))
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_record_loses_its_facility_and_its_dictionary() {
        let parsed = super::parse(b"11,339,5140900,-;nvgsp: a; b\n SUBSYSTEM=pci\n");
        assert_eq!(parsed.unwrap(), (3, "[    5.140900] nvgsp: a; b".into()));
    }
}
