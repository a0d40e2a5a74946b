// SPDX-License-Identifier: GPL-2.0

//! The faults of a board's hardware, as opposed to its firmware, and what a reset does to each.

use std::time::SystemTime;

use crate::{Fault, FaultKind};

const GET_RESET_STATUS: u32 = 0x2080_01ab;
/// The controls that read the InfoROM's versions and inventory.
const INFOROM_READS: [u32; 4] = [0x2080_0156, 0x2080_014b, 0x2080_013f, 0x2080_0169];
const INVALID_DATA: u32 = 0x25;

macro_rules! board_faults {
    ($($kind:ident $name:literal $default:literal $help:literal;)+) => {
        /// A fault of the board. The fault is in force from when it is set, whether or not the
        /// firmware runs, but shows only on a board that has the affected part. A fault's count
        /// adds to the count of a healthy board.
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum BoardFault {
            $(#[doc = $help] $kind,)+
        }

        impl BoardFault {
            pub const ALL: &[Self] = &[$(Self::$kind,)+];

            pub fn name(self) -> &'static str {
                match self { $(Self::$kind => $name,)+ }
            }

            pub fn description(self) -> &'static str {
                match self { $(Self::$kind => $help,)+ }
            }

            fn default_argument(self) -> u32 {
                match self { $(Self::$kind => $default,)+ }
            }
        }
    };
}

board_faults! {
    ResetRequired "reset-required" 0 "the board reports that it needs a reset, until it is reset";
    BusResetRequired "bus-reset-required" 0 "the board reports that it needs a reset, until a bus reset; a function level reset does not help";
    DrainAndReset "drain-and-reset" 0 "a MIG board reports that it must be drained and reset, until it is reset";
    EccPending "ecc-pending" 0 "the stored ECC mode is the opposite of the current mode, and takes effect at the next reset";
    RowPending "row-pending" 1 "N (1) rows are waiting to be remapped at the next reset";
    RemappedRows "remapped-rows" 1 "N (1) more rows have just been remapped for uncorrectable errors";
    OldRows "old-rows" 1 "N (1) more rows were remapped long ago for uncorrectable errors";
    CorrectedRows "corrected-rows" 1 "N (1) more rows have just been remapped for corrected errors";
    FailingRows "failing-rows" 0 "each reset remaps one more row for uncorrectable errors";
    BankFull "bank-full" 8 "one bank has used N (8) of its 8 spare rows";
    RowRemapFailed "row-remap-failed" 0 "a row could not be remapped";
    NoRemapRecord "no-remap-record" 0 "the board has no record of remapped rows, which is healthy";
    PagePending "page-pending" 1 "N (1) pages are waiting to be retired at the next reset";
    RetiredPages "retired-pages" 1 "N (1) more pages were retired long ago";
    RecentPages "recent-pages" 1 "N (1) more pages have just been retired";
    SramThreshold "sram-threshold" 0 "the SRAM's uncorrected errors have exceeded the threshold";
    LifetimeCorrected "lifetime-corrected" 1 "the lifetime count of corrected DRAM errors is higher by N (1)";
    LifetimeMillions "lifetime-millions" 54_700 "the lifetime count of corrected DRAM errors is higher by N (54700) million";
    LifetimeUncorrected "lifetime-uncorrected" 1 "the lifetime count of uncorrected DRAM errors is higher by N (1)";
    EccUncorrected "ecc-uncorrected" 1 "N (1) uncorrected DRAM errors raise the lifetime count, and the volatile count until an unload or a reset";
    EccPoison "ecc-poison" 0 "the ECC status reports a fatal poison error, until a reset";
    MigOn "mig-on" 0 "MIG is on, so the firmware enables no NVLink at its next boot";
    OtherVbios "other-vbios" 1 "the VBIOS's revision is higher by N (1)";
    BadInforom "bad-inforom" 0 "the InfoROM's versions and inventory cannot be read";
    LinkNarrow "link-narrow" 4 "the PCIe link has trained to N (4) lanes";
    LinkSlow "link-slow" 1 "the PCIe link has trained to generation N (1)";
    LinkCapped "link-capped" 2 "the PCIe link is limited to generation N (2), although the GPU supports more";
    LinkErrors "link-errors" 0 "the PCIe link has counted errors, until a reset";
    LinkNoise "link-noise" 0 "the PCIe link has counted thousands of correctable errors, until a reset; healthy boards do this too";
    NvlinkDown "nvlink-down" 0 "NVLink N (0) is in its fault state, until a reset";
    NvlinkStuck "nvlink-stuck" 0 "NVLink N (0) is in its fault state until a bus reset; a function level reset does not cure it";
    NvlinkAllDown "nvlink-all-down" 0 "every NVLink is in its fault state until a reset; if N (0) is 1, reading their counters fails with 0x40";
    NvlinkErrors "nvlink-errors" 0 "NVLink N (0) has counted errors, until a reset";
    NvlinkFatal "nvlink-fatal" 0 "NVLink N (0) has a fatal error on record";
    NvlinkUnused "nvlink-unused" 0 "no NVLink is connected to a peer, which is healthy";
    NvlinkDisabled "nvlink-disabled" 0x3 "the VBIOS disables the NVLinks in the mask N (0x3) at the firmware's next boot";
    NvlinkInitDisabled "nvlink-init-disabled" 0xc "a hypervisor disables the NVLinks in the mask N (0xc) at the firmware's next boot";
    NoNvlinkRecord "no-nvlink-record" 0 "the board records no fatal NVLink errors, which is healthy";
    ThermalSlowdown "thermal-slowdown" 0x60 "the clocks are throttled for the reasons in the mask N (0x60)";
    ControlError "control-error" 0x65 "the control whose id follows @ fails with status N (0x65); without @, the reset status control fails";
}

impl BoardFault {
    pub(crate) fn names_a_control(self) -> bool {
        self == Self::ControlError
    }

    /// Returns the fault that remains after a reset, or `None` if a reset cures this fault.
    fn after_reset(self) -> Option<Self> {
        match self {
            Self::RowPending => Some(Self::RemappedRows),
            Self::PagePending => Some(Self::RecentPages),
            Self::ResetRequired
            | Self::DrainAndReset
            | Self::EccPending
            | Self::EccUncorrected
            | Self::EccPoison
            | Self::LinkErrors
            | Self::LinkNoise
            | Self::NvlinkDown
            | Self::NvlinkAllDown
            | Self::NvlinkErrors => None,
            lasting => Some(lasting),
        }
    }
}

/// A board fault that is in force.
#[derive(Clone, Copy)]
pub(super) struct Held {
    pub kind: BoardFault,
    pub argument: u32,
    /// When the fault was set, in seconds since 1970.
    pub time: u32,
    control: u32,
    /// Whether the fault survives every reset.
    always: bool,
}

#[derive(Default)]
pub(super) struct Faults(Vec<Held>);

impl Faults {
    pub fn set(&mut self, kind: BoardFault, fault: Fault) {
        let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
        let held = Held {
            kind,
            argument: fault.or(kind.default_argument()),
            time: now.as_secs() as u32,
            control: fault.command.unwrap_or(GET_RESET_STATUS),
            always: fault.always,
        };
        self.0.push(held);
        if kind == BoardFault::EccUncorrected {
            let kind = BoardFault::LifetimeUncorrected;
            self.0.push(Held { kind, ..held });
        }
    }

    pub fn end(&mut self, kind: BoardFault) {
        self.0.retain(|held| held.always || held.kind != kind);
    }

    pub fn reset(&mut self) {
        self.0.retain_mut(|held| {
            let left = held.kind.after_reset();
            held.always || left.map(|kind| held.kind = kind).is_some()
        });
        if self.has(BoardFault::FailingRows) {
            let kind = BoardFault::RemappedRows;
            self.set(kind, FaultKind::Board(kind).into());
        }
    }

    /// Returns the faults, oldest first.
    pub fn all(&self) -> impl Iterator<Item = Held> + '_ {
        self.0.iter().copied()
    }

    pub fn arguments(&self, kind: BoardFault) -> impl Iterator<Item = u32> + '_ {
        let of_kind = self.all().filter(move |held| held.kind == kind);
        of_kind.map(|held| held.argument)
    }

    pub fn has(&self, kind: BoardFault) -> bool {
        self.arguments(kind).next().is_some()
    }

    pub fn sum(&self, kind: BoardFault) -> u64 {
        self.arguments(kind).map(u64::from).sum()
    }

    /// Returns the status with which a fault makes this control fail, if any fault does.
    pub fn status_of(&self, control: u32) -> Option<u32> {
        let named = |held: &&Held| held.kind.names_a_control() && held.control == control;
        let unreadable = self.has(BoardFault::BadInforom) && INFOROM_READS.contains(&control);
        let status = self.0.iter().rfind(named).map(|held| held.argument);
        status.or(unreadable.then_some(INVALID_DATA))
    }
}
