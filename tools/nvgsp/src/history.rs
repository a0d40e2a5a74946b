// SPDX-License-Identifier: GPL-2.0 OR MIT

//! A GPU's history of resets and crashes. The driver keeps it across suspends and unbinds, until
//! the module is unloaded.

use crate::{Gpu, ResetOutcome};
use std::io;

impl ResetOutcome {
    /// Returns, as a clause, why the attempt does not count as a reset.
    ///
    /// Returns `None` if the reset was verified, or if there was no attempt.
    pub fn reason(self) -> Option<&'static str> {
        match self {
            Self::None | Self::Done => None,
            Self::Unavailable => Some("its reset_method in sysfs allows no reset"),
            Self::Failed => Some("the kernel could not reset it"),
            Self::Ineffective => Some("the reset had no effect"),
            Self::Unverified => Some("the reset is unverified, so it does not count"),
        }
    }
}

impl Gpu {
    /// Returns when the driver began this GPU's history, in nanoseconds since 1970. A new history,
    /// with all counts at 0, begins when the module is loaded or another GPU appears in the slot.
    pub fn history_start(&self) -> io::Result<u64> {
        self.attribute("history_start", |text| text.parse().ok())
    }

    /// Returns how many resets have taken effect. A recovery that only reboots the firmware does
    /// not count.
    pub fn resets(&self) -> io::Result<u64> {
        self.attribute("resets", |text| text.parse().ok())
    }

    /// Returns the outcome of the latest attempt to reset the GPU.
    pub fn last_reset(&self) -> io::Result<ResetOutcome> {
        self.attribute("last_reset", ResetOutcome::parse)
    }

    /// Returns the method of that attempt, such as `flr` or `bus`.
    ///
    /// Fails with `ENODATA` if the driver ran no method.
    pub fn last_reset_method(&self) -> io::Result<String> {
        self.read("nvgsp/last_reset_method")
    }

    /// Returns the uncorrected ECC errors that earlier boots of the firmware have counted since the
    /// last verified reset. The running firmware's errors are in [`crate::Device::ecc_volatile`].
    pub fn uncorrected_errors(&self) -> io::Result<u64> {
        self.attribute("uncorrected_errors", |text| text.parse().ok())
    }

    /// Returns the lifetime count of uncorrected ECC errors right after the last verified reset.
    ///
    /// Fails with `ENODATA` if the driver does not know that count.
    pub fn uncorrected_baseline(&self) -> io::Result<u64> {
        self.attribute("uncorrected_baseline", |text| text.parse().ok())
    }

    /// Returns a token for the newest fault that nobody has acknowledged, or 0 if there is none.
    pub fn unread(&self) -> io::Result<u64> {
        self.attribute("unread", |text| text.parse().ok())
    }

    /// Tells the driver that the caller has stored the history, which it read after
    /// [`Self::unread`] had returned `token`. The driver then need not mark the GPU for a reset
    /// when it lets go.
    pub fn acknowledge(&self, token: u64) -> io::Result<()> {
        self.write("nvgsp/unread", &token.to_string())
    }

    /// Returns how many times the firmware has failed after a successful boot.
    pub fn crashes(&self) -> io::Result<u64> {
        self.attribute("crashes", |text| text.parse().ok())
    }

    /// Returns the times of the last 16 firmware failures, in nanoseconds since 1970, oldest first.
    pub fn crash_times(&self) -> io::Result<Vec<u64>> {
        self.attribute("crash_times", |text| {
            text.split_whitespace()
                .map(|time| time.parse().ok())
                .collect()
        })
    }

    /// Returns whether, since the last effective reset, the driver has had to move the firmware to
    /// avoid faulty VRAM.
    pub fn bad_vram(&self) -> io::Result<bool> {
        self.attribute("bad_vram", |text| match text {
            "0" => Some(false),
            "1" => Some(true),
            _ => None,
        })
    }
}
