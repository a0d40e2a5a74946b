// SPDX-License-Identifier: GPL-2.0

//! The buffers to which the firmware writes its logs.

use kernel::{prelude::*, sizes::SZ_64K};

use crate::{
    abi::arguments,
    gpu::{chip::Libos, Gpu},
    sys::{dma::Buffer, text::Cursor},
};

/// The size of each log buffer. A buffer starts with a 64-bit count of the words written to it.
pub(crate) const LOG_SIZE: usize = SZ_64K;

/// Identifies one of the firmware's logs. Each firmware task has its own log.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Log {
    Init,
    Interrupt,
    Rm,
    /// The task for the management network on chip (MNOC).
    Mnoc,
    /// The kernel of the firmware's operating system, in LIBOS 3 and later.
    Kernel,
}

impl Log {
    /// All logs, in the order in which the firmware expects them in its argument table.
    pub(crate) const ALL: [Self; 5] = [
        Self::Init,
        Self::Interrupt,
        Self::Rm,
        Self::Mnoc,
        Self::Kernel,
    ];

    /// Returns the firmware's name for the log, and the name that the driver shows to user space.
    pub(crate) fn names(self) -> (&'static str, &'static str) {
        match self {
            Self::Init => ("LOGINIT", "loginit"),
            Self::Interrupt => ("LOGINTR", "logintr"),
            Self::Rm => ("LOGRM", "logrm"),
            Self::Mnoc => ("LOGMNOC", "logmnoc"),
            Self::Kernel => ("LOGKRNL", "logkrnl"),
        }
    }
}

/// A buffer for each log that the chip's firmware has.
pub(crate) struct Logs(KVec<(Log, Buffer)>);

impl Logs {
    pub(crate) fn new(gpu: &Gpu) -> Result<Self> {
        let mut buffers = KVec::with_capacity(Log::ALL.len(), GFP_KERNEL)?;
        for log in Log::ALL {
            if log != Log::Kernel || gpu.family().libos != Libos::V2 {
                buffers.push((log, Buffer::zeroed(&gpu.pci, LOG_SIZE)?), GFP_KERNEL)?;
            }
        }
        Ok(Self(buffers))
    }

    /// Returns the logs that this chip's firmware has.
    pub(crate) fn list(&self) -> impl ExactSizeIterator<Item = Log> + '_ {
        self.0.iter().map(|(log, _)| *log)
    }

    /// Returns each buffer together with the firmware's name for it.
    pub(crate) fn regions(&self) -> impl Iterator<Item = (&'static str, &Buffer)> {
        self.0.iter().map(|(log, buffer)| (log.names().0, buffer))
    }

    /// Empties the buffers before the firmware is started.
    pub(crate) fn restart(&self) -> Result {
        self.0.iter().try_for_each(|(_, buffer)| {
            buffer.clear()?;
            arguments::list_own_pages(buffer, size_of::<u64>())
        })
    }

    /// Copies the current contents of `log` to `out`. Writes nothing if the firmware has no such
    /// log.
    pub(crate) fn show(&self, log: Log, out: &mut Cursor<'_>) -> Result {
        match self.0.iter().find(|(other, _)| *other == log) {
            Some((_, buffer)) => buffer.read(0, out.take(LOG_SIZE)),
            None => Ok(()),
        }
    }
}
