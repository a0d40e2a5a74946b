// SPDX-License-Identifier: GPL-2.0

//! The settings that choose which GPU is modelled and how it behaves.

use std::{path::PathBuf, str::FromStr, time::Duration};

use crate::{pci::Vectors, rm, Chip, Error, Fault};

/// How long the modelled GPU takes to boot and to answer.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Timing {
    /// The GPU answers as soon as the model has done its checks, so only the driver's time is
    /// measured.
    #[default]
    Instant,
    /// The GPU takes as long as real GPUs did in their logs.
    Real,
}

impl FromStr for Timing {
    type Err = Error;

    fn from_str(name: &str) -> Result<Self, Error> {
        match name {
            "instant" => Ok(Self::Instant),
            "real" => Ok(Self::Real),
            _ => Err(Error::new(format!(
                "unknown timing {name:?}; use instant or real"
            ))),
        }
    }
}

/// The processor architecture of the machine that runs the driver.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Cpu {
    X86_64,
    Arm64,
}

/// The properties of the driver's machine that the driver must report to the firmware.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Platform {
    pub cpu: Cpu,
    /// The page size of the driver's kernel, in bytes.
    pub page_size: u64,
}

/// The description of one modelled GPU.
#[derive(Clone, Debug)]
pub struct Config {
    pub chip: Chip,
    /// A VBIOS dump to serve instead of the generated ROM.
    pub vbios: Option<PathBuf>,
    /// Whether to shrink the generated ROM to an eighth of a real ROM's size, which speeds up
    /// boots.
    pub small_rom: bool,
    /// The size of VRAM. `None` means the size of the board that `chip` names.
    pub vram_mib: Option<u64>,
    /// The directory that holds `nvidia/CHIP/gsp/*.bin`.
    pub firmware_dir: PathBuf,
    /// A captured CPU sequencer program to send instead of the model's own program.
    pub sequencer: Option<PathBuf>,
    /// Whether a display is active, in which case the VBIOS has placed a VGA workspace in VRAM.
    pub display: bool,
    /// Whether the card has an audio function, which is served on [`crate::Model::audio_socket`].
    /// [`Self::new`] sets this for GeForce and workstation boards.
    pub audio: bool,
    /// Whether BAR1 covers all of VRAM, as on most server boards. Otherwise BAR1 has 256 MiB.
    pub full_bar1: bool,
    /// Whether a board that has MSI-X offers it. Otherwise the board offers MSI instead, which is
    /// useful because QEMU 11.1 aborts when a vfio-user device with MSI-X is unplugged.
    pub msix: bool,
    /// Whether a reply repeats the `rpc.sequence` of its command. Otherwise that field is 0.
    pub echo_sequence: bool,
    /// The driver's machine. If this is set, the model checks what the driver reports about it.
    pub platform: Option<Platform>,
    /// Whether the driver runs in a nested VM. Such a driver sees other BAR addresses than the
    /// model does, so the model does not check them.
    pub passed_through: bool,
    pub faults: Vec<Fault>,
    pub timing: Timing,
    /// The time from a command to its reply. `None` means the time that `timing` gives.
    pub reply_latency: Option<Duration>,
    /// Whether to measure precisely when the driver reads each reply. This costs CPU time.
    pub watch_replies: bool,
    /// A number that tells GPUs of the same chip apart. The UUID and serial numbers derive from it.
    pub serial: u64,
}

impl Config {
    pub fn new(chip: Chip, firmware_dir: impl Into<PathBuf>) -> Self {
        Self {
            chip,
            firmware_dir: firmware_dir.into(),
            audio: rm::has_audio(chip),
            ..Self::default()
        }
    }

    /// Returns whether the GPU has an MSI-X capability, not counting the fault `no-msi`.
    pub fn has_msix(&self) -> bool {
        Vectors::of(self).msix > 0
    }
}

impl Default for Config {
    fn default() -> Self {
        Self {
            chip: Chip::default(),
            vbios: None,
            small_rom: false,
            vram_mib: None,
            firmware_dir: "/lib/firmware".into(),
            sequencer: None,
            display: false,
            audio: false,
            full_bar1: false,
            msix: true,
            echo_sequence: true,
            platform: None,
            passed_through: false,
            faults: Vec::new(),
            timing: Timing::Instant,
            reply_latency: None,
            watch_replies: false,
            serial: 0,
        }
    }
}
