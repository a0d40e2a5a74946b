// SPDX-License-Identifier: GPL-2.0 OR MIT

//! What the driver remembers of a board across sleeps and unbinds, until the module is unloaded.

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
    /// When its history began, in nanoseconds since 1970. That is new after a load of the module
    /// and for another board in the slot, and the counts then start again from 0.
    pub fn history_start(&self) -> io::Result<u64> {
        self.attribute("history_start", |text| text.parse().ok())
    }

    /// How often it has truly been reset. A recovery may boot the firmware without that.
    pub fn resets(&self) -> io::Result<u64> {
        self.attribute("resets", |text| text.parse().ok())
    }

    /// How the latest try at a reset has ended.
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

    /// Tells the driver that the caller has stored the history, which it read after [`Self::unread`]
    /// had returned `token`. The driver then need not mark the GPU for a reset when it lets go.
    pub fn acknowledge(&self, token: u64) -> io::Result<()> {
        self.write("nvgsp/unread", &token.to_string())
    }

    /// How often a running firmware has failed.
    pub fn crashes(&self) -> io::Result<u64> {
        self.attribute("crashes", |text| text.parse().ok())
    }

    /// When the last 16 of those failures were, in nanoseconds since 1970, oldest first.
    pub fn crash_times(&self) -> io::Result<Vec<u64>> {
        self.attribute("crash_times", |text| {
            text.split_whitespace()
                .map(|time| time.parse().ok())
                .collect()
        })
    }

    /// Whether a firmware has been booted around bad VRAM since the last true reset.
    pub fn bad_vram(&self) -> io::Result<bool> {
        self.attribute("bad_vram", |text| match text {
            "0" => Some(false),
            "1" => Some(true),
            _ => None,
        })
    }
}
