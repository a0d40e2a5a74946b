// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The driver's own files in sysfs, which anyone may read.
//!
//! They are there only while nvgsp holds the GPU: otherwise a read fails with `ENOENT`.

use crate::{Gpu, Uuid};
use std::{fmt, io};

macro_rules! words {
    ($(#[doc = $doc:literal] $name:ident { $($variant:ident $word:literal $meaning:literal,)* })*) => {$(
        #[doc = $doc]
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        #[non_exhaustive]
        pub enum $name {
            $(#[doc = $meaning] $variant,)*
        }

        impl $name {
            /// Every value.
            pub const ALL: &'static [Self] = &[$(Self::$variant),*];

            /// Its word in sysfs.
            pub fn name(self) -> &'static str {
                match self { $(Self::$variant => $word,)* }
            }

            pub(crate) fn parse(text: &str) -> Option<Self> {
                Self::ALL.iter().copied().find(|value| value.name() == text)
            }
        }

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.write_str(self.name())
            }
        }
    )*};
}
pub(crate) use words;

words! {
    /// What a GPU's firmware is doing.
    State {
        Booting "booting" "It is on its way up.",
        Running "running" "It answers.",
        Suspended "suspended" "It is unloaded to save power. Opening the device boots it.",
        Recovering "recovering" "The driver is resetting the GPU.",
        Failed "failed" "It is dead, and stays so until somebody asks for a reset.",
        Gone "gone" "The GPU has left the bus, or the kernel keeps its link frozen.",
    }
    /// What the firmware wants done about a fault.
    RecoveryAction {
        None "none" "Nothing.",
        Reset "reset" "Reset the GPU.",
        DrainPeers "drain-peers" "Stop the traffic between it and other GPUs.",
        DrainAndReset "drain-and-reset" "Let its work end, and then reset it.",
        Reboot "reboot" "Reboot the host. A reset of the GPU does not end this.",
    }
    /// Whether a wipe was seen to clear VRAM.
    WipeResult {
        None "none" "There has been no wipe since the probe.",
        Cleared "cleared" "Each marker was seen in place, and was then removed by the overwrite or the reset.",
        Unknown "unknown" "The wipe could not tell.",
        NotCleared "not-cleared" "A marker has survived.",
    }
    /// How the latest try at resetting a GPU has ended.
    ResetOutcome {
        None "none" "There has been no try.",
        Done "done" "The GPU showed that it was reset.",
        Unavailable "unavailable" "The kernel has no method for it, or is allowed none.",
        Failed "failed" "The kernel reported an error, or the GPU did not come back.",
        Ineffective "ineffective" "The GPU showed that it had kept its state.",
        Unverified "unverified" "The kernel reported success, but nothing on the GPU confirms it.",
    }
}

pub(crate) fn parsed<T>(text: &str, parse: impl FnOnce(&str) -> Option<T>) -> io::Result<T> {
    parse(text.trim()).ok_or_else(|| {
        io::Error::new(
            io::ErrorKind::InvalidData,
            format!("unexpected value {text:?}"),
        )
    })
}

impl Gpu {
    pub(crate) fn attribute<T>(
        &self,
        name: &str,
        parse: impl FnOnce(&str) -> Option<T>,
    ) -> io::Result<T> {
        parsed(&self.read(&format!("nvgsp/{name}"))?, parse)
    }

    /// The board's name. `ENODEV` before the firmware's first boot.
    pub fn name(&self) -> io::Result<String> {
        self.read("nvgsp/name")
    }

    /// Its UUID. `ENODATA` if it has none.
    pub fn uuid(&self) -> io::Result<Uuid> {
        self.attribute("uuid", Uuid::parse)
    }

    /// The size of its VRAM, in bytes.
    pub fn vram_size(&self) -> io::Result<u64> {
        self.attribute("vram_size", |text| text.parse().ok())
    }

    /// What its firmware is doing.
    pub fn state(&self) -> io::Result<State> {
        self.attribute("state", State::parse)
    }

    /// Why it last failed, if it has.
    pub fn last_error(&self) -> Option<String> {
        self.read("nvgsp/last_error")
            .ok()
            .filter(|line| !line.is_empty())
    }

    /// How often it has been recovered since the probe.
    pub fn recoveries(&self) -> io::Result<u64> {
        self.attribute("recoveries", |text| text.parse().ok())
    }

    /// What its firmware has asked for.
    pub fn recovery_action(&self) -> io::Result<RecoveryAction> {
        self.attribute("recovery_action", RecoveryAction::parse)
    }
}
