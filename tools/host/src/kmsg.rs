// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The kernel's log.

use nvgsp::{bytes::printable, Gpu, System};
use std::io::{self, Read};
use std::{fs::File, os::unix::fs::OpenOptionsExt};

/// The lines that name `gpu`, oldest first. `None` if the log cannot be read.
pub fn about(system: &System, gpu: &Gpu) -> Option<Vec<String>> {
    read(system, gpu, libc::LOG_DEBUG)
}

/// Those of the lines that report an error.
pub fn errors(system: &System, gpu: &Gpu) -> Vec<String> {
    read(system, gpu, libc::LOG_ERR).unwrap_or_default()
}

fn read(system: &System, gpu: &Gpu, mildest: i32) -> Option<Vec<String>> {
    let mut log = File::options()
        .read(true)
        .custom_flags(libc::O_NONBLOCK)
        .open(system.path("/dev/kmsg"))
        .ok()?;
    let address = gpu.address().to_string();
    let mut lines = Vec::new();
    let mut record = [0; 8192];
    loop {
        match log.read(&mut record) {
            Ok(size @ 1..) => {
                let wanted =
                    |(level, line): &(i32, String)| *level <= mildest && line.contains(&address);
                lines.extend(parse(&record[..size]).filter(wanted).map(|(_, line)| line));
            }
            // The record was overwritten meanwhile, and the next read gives a later one.
            Err(error) if error.kind() == io::ErrorKind::BrokenPipe => {}
            _ => return Some(lines),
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
