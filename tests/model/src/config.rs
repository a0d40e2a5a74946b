// SPDX-License-Identifier: GPL-2.0

//! What GPU to model.

use std::{path::PathBuf, str::FromStr, time::Duration};

use crate::{pci::Vectors, rm, Chip, Error, Fault};

/// How long the GPU takes over its own work.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Timing {
    /// No longer than the model needs, which leaves only the driver's cost.
    #[default]
    Instant,
    /// As long as real GPUs were seen to take.
    Real,
}

impl FromStr for Timing {
    type Err = Error;

    fn from_str(name: &str) -> Result<Self, Error> {
        match name {
            "instant" => Ok(Self::Instant),
            "real" => Ok(Self::Real),
            _ => Err(Error::new(format!(
                "unknown timing {name:?}; it is instant or real"
            ))),
        }
    }
}

/// The architecture of a host's processors.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Cpu {
    X86_64,
    Arm64,
}

/// The machine that a GPU sits in, of which the driver has to tell the firmware.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Platform {
    pub cpu: Cpu,
    /// Its kernel's, in bytes.
    pub page_size: u64,
}

/// A GPU, its board and its behaviour.
#[derive(Clone, Debug)]
pub struct Config {
    pub chip: Chip,
    /// A VBIOS dump, to be served in place of the generated ROM.
    pub vbios: Option<PathBuf>,
    /// Whether the generated ROM is an eighth of a real one's size, and so quick to read.
    pub small_rom: bool,
    /// The VRAM size, if not that of the chip's typical board.
    pub vram_mib: Option<u64>,
    /// The directory that holds `nvidia/CHIP/gsp/*.bin`.
    pub firmware_dir: PathBuf,
    /// A captured CPU sequencer program, to be sent in place of the model's own.
    pub sequencer: Option<PathBuf>,
    /// Whether a display is lit, so that the VBIOS has placed a VGA workspace.
    pub display: bool,
    /// Whether the card has an audio function, which is served on [`crate::Model::audio_socket`].
    /// [`Self::new`] gives one to GeForce and workstation boards.
    pub audio: bool,
    /// Whether BAR1 covers all of VRAM, as on a server or with a resized BAR, and not 256 MiB.
    pub full_bar1: bool,
    /// Whether a board that has MSI-X shows it. If not, it has MSI: QEMU 11.1 aborts when a
    /// vfio-user device with MSI-X is unplugged.
    pub msix: bool,
    /// Whether replies carry their command's `rpc.sequence`, or 0.
    pub echo_sequence: bool,
    /// The host, if that is known.
    pub platform: Option<Platform>,
    /// Whether the host passes it on to a guest, which has addresses of its own for the BARs.
    pub passed_through: bool,
    pub faults: Vec<Fault>,
    pub timing: Timing,
    /// The time from a command to its reply, if not that of `timing`.
    pub reply_latency: Option<Duration>,
    /// Whether to time the taking of each reply closely, which costs host CPU time.
    pub watch_replies: bool,
    /// Tells GPUs of the same chip apart: the UUID and serial numbers derive from it.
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

    /// Whether the GPU has an MSI-X capability, unless a fault takes it away.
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
