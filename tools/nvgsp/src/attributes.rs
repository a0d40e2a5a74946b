// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The driver's sysfs attributes, which every user may read.
//!
//! They exist only while the GPU is bound to nvgsp. Otherwise a read fails with `ENOENT`.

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

            /// Returns the word that sysfs uses for this value.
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
    /// The state of a GPU's firmware.
    State {
        Booting "booting" "The firmware is starting.",
        Running "running" "The firmware is running and accepts commands.",
        Suspended "suspended" "Unloaded to save power. Opening the fwctl device boots it again.",
        Recovering "recovering" "The driver is resetting the GPU.",
        Failed "failed" "The firmware is dead, and stays dead until a reset is requested.",
        Gone "gone" "The GPU has left the PCI bus, or the kernel keeps its link frozen.",
    }
    /// The action that the firmware requests after a fault.
    RecoveryAction {
        None "none" "No action is needed.",
        Reset "reset" "Reset the GPU.",
        DrainPeers "drain-peers" "Stop the traffic between this GPU and other GPUs.",
        DrainAndReset "drain-and-reset" "Let the GPU's work finish, and then reset the GPU.",
        Reboot "reboot" "Reboot the host. Resetting the GPU is not enough.",
    }
    /// Whether a wipe was seen to clear VRAM.
    WipeResult {
        None "none" "There has been no wipe since the probe.",
        Cleared "cleared" "Each marker was seen in place, and was then removed by the overwrite or the reset.",
        Unknown "unknown" "The wipe could not tell.",
        NotCleared "not-cleared" "A marker has survived.",
    }
    /// The outcome of the latest attempt to reset a GPU.
    ResetOutcome {
        None "none" "No reset has been attempted.",
        Done "done" "The GPU showed that it was reset.",
        Unavailable "unavailable" "The kernel has no reset method for the GPU, or may use none.",
        Failed "failed" "The kernel reported an error, or the GPU did not come back.",
        Ineffective "ineffective" "The GPU kept its state, so the reset had no effect.",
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

    /// Returns the GPU's product name. Fails with `ENODEV` before the firmware's first boot.
    pub fn name(&self) -> io::Result<String> {
        self.read("nvgsp/name")
    }

    /// Returns the GPU's UUID. Fails with `ENODATA` if the GPU has none.
    pub fn uuid(&self) -> io::Result<Uuid> {
        self.attribute("uuid", Uuid::parse)
    }

    /// Returns the size of the GPU's VRAM, in bytes.
    pub fn vram_size(&self) -> io::Result<u64> {
        self.attribute("vram_size", |text| text.parse().ok())
    }

    /// Returns the state of the GPU's firmware.
    pub fn state(&self) -> io::Result<State> {
        self.attribute("state", State::parse)
    }

    /// Returns the reason for the GPU's last failure, or `None` if none is recorded or readable.
    pub fn last_error(&self) -> Option<String> {
        self.read("nvgsp/last_error")
            .ok()
            .filter(|line| !line.is_empty())
    }

    /// Returns how many times the driver has recovered the GPU since the probe.
    pub fn recoveries(&self) -> io::Result<u64> {
        self.attribute("recoveries", |text| text.parse().ok())
    }

    /// Returns the recovery action that the firmware has requested.
    pub fn recovery_action(&self) -> io::Result<RecoveryAction> {
        self.attribute("recovery_action", RecoveryAction::parse)
    }
}
