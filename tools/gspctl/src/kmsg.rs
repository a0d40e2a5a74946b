// SPDX-License-Identifier: GPL-2.0

//! The kernel's log.

use nvgsp::{bytes::printable, Gpu, System};
use std::io::{self, Read};
use std::{fs::File, os::unix::fs::OpenOptionsExt};

/// The lines that name `gpu`, oldest first. `None` if the log cannot be read.
pub fn about(system: &System, gpu: &Gpu) -> Option<Vec<String>> {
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
                lines.extend(format(&record[..size]).filter(|line| line.contains(&address)))
            }
            // The record was overwritten meanwhile, and the next read gives a later one.
            Err(error) if error.kind() == io::ErrorKind::BrokenPipe => {}
            _ => return Some(lines),
        }
    }
}

/// Turns `level,sequence,microseconds,flags;text` into a line as dmesg prints it.
fn format(record: &[u8]) -> Option<String> {
    let line = printable(record.split(|&b| b == b'\n').next()?);
    let (prefix, text) = line.split_once(';')?;
    let time: u64 = prefix.split(',').nth(2)?.parse().ok()?;
    Some(format!(
        "[{:5}.{:06}] {text}",
        time / 1_000_000,
        time % 1_000_000
    ))
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_record_loses_its_prefix_and_its_dictionary() {
        let line = super::format(b"6,339,5140900,-;nvgsp: a; b\n SUBSYSTEM=pci\n");
        assert_eq!(line.unwrap(), "[    5.140900] nvgsp: a; b");
    }
}
