// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The PCIe link, as the PCI core and the firmware see it.

use crate::bytes::{array_at, u32_at};
use crate::controls::{
    BUS_GET_INFO_V2, BUS_GET_PEX_COUNTERS, BUS_GET_PEX_UTIL_COUNTERS, BUS_INFO_GENERATION,
};
use crate::{Device, Error, Gpu};
use std::fs::File;
use std::io::{self, Read};

/// A link's speed and width. Each is `None` if the PCI core does not know it.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct Link {
    /// The speed, in gigatransfers per second.
    pub speed_gts: Option<f64>,
    /// The number of lanes.
    pub width: Option<u8>,
}

impl Link {
    /// Returns the PCIe generation that corresponds to the link's speed.
    pub fn generation(&self) -> Option<u32> {
        let speeds = [2.5, 5.0, 8.0, 16.0, 32.0, 64.0].into_iter().zip(1..);
        let mut found = speeds.filter(|&(speed, _)| Some(speed) == self.speed_gts);
        found.next().map(|(_, generation)| generation)
    }
}

impl Gpu {
    /// Returns the current speed and width of the link. An idle GPU lowers its speed.
    pub fn pcie_link(&self) -> Link {
        self.link("current")
    }

    /// Returns the highest speed and width that the GPU supports.
    pub fn pcie_max_link(&self) -> Link {
        self.link("max")
    }

    /// Returns the highest speed and width that the GPU's upstream port supports.
    pub fn pcie_port_max_link(&self) -> Link {
        self.link("../max")
    }

    /// Returns whether the GPU answers reads of its PCI configuration space, whichever driver has
    /// it. The read powers up a GPU that is [powered off](Self::is_powered_off).
    pub fn answers(&self) -> io::Result<bool> {
        let mut vendor = [0; 2];
        File::open(self.path("config"))?.read_exact(&mut vendor)?;
        Ok(vendor != [0xff; 2])
    }

    /// Returns whether the kernel has cut the power of the idle GPU (runtime suspend in D3cold).
    pub fn is_powered_off(&self) -> bool {
        let is = |file, value| self.read(file).is_ok_and(|text| text == value);
        is("power/runtime_status", "suspended") && is("power_state", "D3cold")
    }

    fn link(&self, prefix: &str) -> Link {
        let read = |what| {
            self.read(&format!("{prefix}_link_{what}"))
                .unwrap_or_default()
        };
        Link {
            speed_gts: read("speed")
                .split(' ')
                .next()
                .and_then(|number| number.parse().ok()),
            width: read("width")
                .parse()
                .ok()
                .filter(|lanes| (1..=32).contains(lanes)),
        }
    }
}

/// The generations of PCIe that the firmware reports.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Generations {
    /// The generation that the link uses now.
    pub current: u32,
    /// The highest generation that the link supports.
    pub link_max: u32,
    /// The highest generation that the GPU supports.
    pub gpu_max: u32,
}

/// Counts of the bytes that have crossed the PCIe link. The counts wrap around.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Traffic {
    /// Bytes that the GPU has sent.
    pub tx_bytes: u32,
    /// Bytes that the GPU has received.
    pub rx_bytes: u32,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Source {
    /// An index of `BUS_GET_INFO_V2` that reads the count without clearing it.
    Bus(u32),
    /// A bit in the request mask of `BUS_GET_PEX_COUNTERS`, which is also the index in its reply.
    Pex(usize),
}

/// One of the firmware's PCIe error counters.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Counter {
    name: &'static str,
    source: Source,
}

macro_rules! counters {
    ($($constant:ident $name:literal $source:expr, $doc:literal;)*) => {
        impl Counter {
            $(#[doc = $doc] pub const $constant: Self = Self { name: $name, source: $source };)*

            /// Every counter.
            pub const ALL: &'static [Self] = &[$(Self::$constant),*];
        }
    };
}

counters! {
    CORRECTABLE "correctable" Source::Bus(0x24), "Errors that the link corrected.";
    NONFATAL "nonfatal" Source::Bus(0x25), "Uncorrectable errors that lost a transaction.";
    FATAL "fatal" Source::Bus(0x26), "Uncorrectable errors that broke the link.";
    UNSUPPORTED_REQUESTS "unsupported_requests" Source::Bus(0x27), "Requests that the GPU refused.";
    LINE_CODE "line_code" Source::Bus(0x1c), "Symbols that could not be decoded.";
    CRC "crc" Source::Bus(0x1d), "Packets with a bad CRC.";
    NAKS_RECEIVED "naks_received" Source::Bus(0x1e), "Packets that the other end rejected.";
    FAILED_L0S_EXITS "failed_l0s_exits" Source::Bus(0x1f), "Failures to leave the L0s state.";
    RECEIVER "receiver" Source::Pex(0), "Errors of the physical layer.";
    REPLAYS "replays" Source::Pex(1), "Packets that were sent again.";
    REPLAY_ROLLOVERS "replay_rollovers" Source::Pex(2), "Runs of replays that retrained the link.";
    BAD_DLLP "bad_dllp" Source::Pex(3), "Bad packets of the data link layer.";
    BAD_TLP "bad_tlp" Source::Pex(4), "Bad packets of the transaction layer.";
    NAKS_SENT "naks_sent" Source::Pex(9), "Packets that the GPU rejected.";
}

impl Counter {
    /// Returns the counter's name, in snake case.
    pub fn name(self) -> &'static str {
        self.name
    }
}

impl Device {
    /// Returns the current and the highest PCIe generations.
    pub fn pcie_generations(&self) -> Result<Generations, Error> {
        let word = self.list_item(BUS_GET_INFO_V2, BUS_INFO_GENERATION)?;
        let generation = |shift: u32| ((word >> shift) & 0xf) + 1;
        Ok(Generations {
            link_max: generation(12),
            current: generation(16),
            gpu_max: generation(20),
        })
    }

    /// Reads a PCIe error counter without clearing it. Each counter needs its own call, because a
    /// request for several fails as a whole if the GPU lacks one of them.
    pub fn pcie_errors(&self, counter: Counter) -> Result<u32, Error> {
        match counter.source {
            Source::Bus(index) => self.list_item(BUS_GET_INFO_V2, index),
            Source::Pex(bit) => self.read(BUS_GET_PEX_COUNTERS, &[1 << bit], |reply| {
                Some(u16::from_le_bytes(array_at(reply, 14 + 2 * bit)?).into())
            }),
        }
    }

    /// Returns how many bytes the GPU has sent and received over PCIe.
    pub fn pcie_traffic(&self) -> Result<Traffic, Error> {
        self.read(BUS_GET_PEX_UTIL_COUNTERS, &[0b11], |reply| {
            Some(Traffic {
                tx_bytes: u32_at(reply, 4)?,
                rx_bytes: u32_at(reply, 8)?,
            })
        })
    }
}
