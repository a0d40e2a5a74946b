// SPDX-License-Identifier: GPL-2.0 OR MIT

//! What the driver remembers of a board across sleeps and unbinds, until the module is unloaded.

use crate::{Gpu, ResetOutcome};
use std::io;

impl ResetOutcome {
    /// Why the try was no reset, as a clause. `None` if it was one, or if there was no try.
    pub fn reason(self) -> Option<&'static str> {
        match self {
            Self::None | Self::Done => None,
            Self::Unavailable => Some("its reset_method in sysfs allows no reset"),
            Self::Failed => Some("the kernel could not reset it"),
            Self::Ineffective => Some("the reset had no effect"),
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
