// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Waiting for a change in sysfs.

use crate::{bytes::printable, Gpu};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::os::unix::fs::FileExt;
use std::{fs::File, io, time::Duration};

/// A sysfs attribute of the driver that signals its changes to `poll()`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Watched {
    /// [`Gpu::xid_count`].
    Xids,
    /// [`Gpu::state`].
    State,
    /// [`Gpu::recovery_action`].
    RecoveryAction,
}

/// An open sysfs attribute that can be waited on. After a change, its descriptor signals `POLLPRI`
/// until the next [`read`](Self::read), so no change between a read and a wait is missed.
#[derive(Debug)]
pub struct Watch(File);

impl Gpu {
    /// Opens an attribute in order to wait for its changes.
    pub fn watch(&self, watched: Watched) -> io::Result<Watch> {
        let watch = Watch(File::open(self.path(match watched {
            Watched::Xids => "nvgsp/xid_count",
            Watched::State => "nvgsp/state",
            Watched::RecoveryAction => "nvgsp/recovery_action",
        }))?);
        watch.read()?;
        Ok(watch)
    }
}

impl Watch {
    /// Reads the current value. Fails with `ENODEV` once the GPU has been unbound from nvgsp, even
    /// if it has been bound again since.
    pub fn read(&self) -> io::Result<String> {
        let mut line = [0; 64];
        let size = self.0.read_at(&mut line, 0)?;
        Ok(printable(line[..size].trim_ascii()))
    }

    /// Waits until any of `watches` changes, and returns the indices of those that changed. The
    /// result is empty after a timeout or a signal.
    pub fn wait<'a>(
        watches: impl IntoIterator<Item = &'a Self>,
        timeout: Option<Duration>,
    ) -> io::Result<Vec<usize>> {
        let entry = |watch: &Self| libc::pollfd {
            fd: watch.0.as_raw_fd(),
            events: libc::POLLPRI,
            revents: 0,
        };
        let mut entries: Vec<libc::pollfd> = watches.into_iter().map(entry).collect();
        let milliseconds = timeout.map_or(-1, |timeout| {
            i32::try_from(timeout.as_micros().div_ceil(1000)).unwrap_or(i32::MAX)
        });
        // SAFETY: The pointer and the count are those of `entries`, which is borrowed exclusively
        // for the call.
        if unsafe { libc::poll(entries.as_mut_ptr(), entries.len() as _, milliseconds) } < 0 {
            let error = io::Error::last_os_error();
            if error.kind() != io::ErrorKind::Interrupted {
                return Err(error);
            }
        }
        Ok((0..entries.len())
            .filter(|&index| entries[index].revents != 0)
            .collect())
    }
}

impl AsFd for Watch {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}
