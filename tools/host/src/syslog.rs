// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Writes to the system's log.

use nvgsp::{bytes::printable, System};
use std::fs::File;
use std::io::{self, Write};
use std::os::unix::net::UnixDatagram;
use std::{process, time::Duration};

/// The timeout for writing to syslog, so that a stuck log daemon cannot block libvirt.
const TIMEOUT: Duration = Duration::from_secs(2);
/// The length of the longest record that `/dev/kmsg` accepts.
const KMSG_MAX: usize = 960;

/// Sends one line to syslog or the journal, or failing that to the kernel's log.
pub fn send(system: &System, priority: i32, text: &str) {
    let (priority, text) = (libc::LOG_DAEMON | priority, printable(text.as_bytes()));
    let record = format!("<{priority}>gspctl[{}]: {text}", process::id()).into_bytes();
    let to_daemon = || -> io::Result<()> {
        let socket = UnixDatagram::unbound()?;
        socket.set_write_timeout(Some(TIMEOUT))?;
        socket.send_to(&record, system.path("/dev/log")).map(drop)
    };
    let to_kernel = |_| {
        let line = [&record[..record.len().min(KMSG_MAX)], b"\n"].concat();
        let mut kmsg = File::options()
            .append(true)
            .open(system.path("/dev/kmsg"))?;
        kmsg.write_all(&line)
    };
    // Ignore a failure to log, which must not stop a VM from starting or stopping.
    let _ = to_daemon().or_else(to_kernel);
}

/// Reports progress on standard error and in the system's log. libvirt hides the output of a hook
/// that succeeds, so the log may be the only place where an operator can see the text.
pub fn notice(system: &System, text: &str) {
    let _ = writeln!(io::stderr(), "gspctl: {}", printable(text.as_bytes()));
    send(system, libc::LOG_NOTICE, text);
}
