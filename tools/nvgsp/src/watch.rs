// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Waiting for a change in sysfs.

use crate::{bytes::printable, Gpu};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::os::unix::fs::FileExt;
use std::{fs::File, io, time::Duration};

/// A file of the driver's that tells when it changes.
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

/// An open file. It counts as changed from a change until its next [`read`](Self::read), so
/// nothing is missed between a read and a wait. Its descriptor signals `POLLPRI`.
#[derive(Debug)]
pub struct Watch(File);

impl Gpu {
    /// Starts to watch a file.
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
    /// The present value. `ENODEV` once nvgsp has let go of the GPU, even if it has it again.
    pub fn read(&self) -> io::Result<String> {
        let mut line = [0; 64];
        let size = self.0.read_at(&mut line, 0)?;
        Ok(printable(line[..size].trim_ascii()))
    }

    /// Sleeps until some of `watches` have changed, and gives their positions. There are none if
    /// the time ran out or a signal came.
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
