// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The state of the NVLinks, and their error counters.

use crate::bytes::{flag_at, u32_at, u64_at};
use crate::controls::{
    INTERNAL_NVLINK_GET_LINK_AND_CLOCK_INFO, NVLINK_GET_COUNTERS, NVLINK_GET_COUNTERS_V2,
    NVLINK_GET_LINK_FATAL_ERROR_COUNTS,
};
use crate::{Device, Error};

const LINKS: u32 = 32;
const FATAL_KINDS: usize = 63;

/// The state of an NVLink: `NV2080_CTRL_NVLINK_STATUS_LINK_STATE_*`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct LinkState(pub u32);

impl LinkState {
    /// The link carries traffic.
    pub const ACTIVE: Self = Self(3);
    /// The link has failed.
    pub const FAULT: Self = Self(4);
    /// The link is trained, but in a power-saving state.
    pub const SLEEP: Self = Self(5);

    /// Returns whether the link is trained and has no fault.
    pub fn is_up(self) -> bool {
        matches!(self, Self::ACTIVE | Self::SLEEP)
    }

    /// Returns the name of the state, in lower case.
    pub fn name(self) -> &'static str {
        match self.0 {
            0 => "off",
            1 | 2 => "training",
            3 => "active",
            4 => "fault",
            5 => "sleep",
            6 | 8 | 10 => "recovery",
            _ => "unknown",
        }
    }
}

/// One NVLink of a GPU.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Link {
    /// The link's number, which is below 32.
    pub id: u32,
    /// The link's state.
    pub state: LinkState,
    /// Whether the firmware has detected a peer or a CPU at the other end.
    pub connected: bool,
    /// The number of lanes in each direction.
    pub lanes: u8,
    /// The line rate of one lane, in Mbit/s.
    pub line_rate_mbps: u32,
    /// The data rate in each direction, in KiB/s.
    pub data_rate_kibps: u32,
}

impl Link {
    /// Returns whether the link is connected to anything, or was until the link failed.
    pub fn is_in_use(&self) -> bool {
        self.connected || self.state.is_up() || self.state == LinkState::FAULT
    }
}

fn parse_links(reply: &[u8]) -> Option<Vec<Link>> {
    let mask = u32_at(reply, 0)?;
    let link = |id: u32| {
        let entry = reply.get(16 + 56 * id as usize..)?;
        Some(Link {
            id,
            connected: flag_at(entry, 0)? || flag_at(entry, 1)?,
            lanes: *entry.get(3)?,
            state: LinkState(u32_at(entry, 4)?),
            line_rate_mbps: u32_at(entry, 24)?,
            data_rate_kibps: u32_at(entry, 32)?,
        })
    };
    let described = (0..LINKS).filter(|id| mask & (1 << id) != 0);
    let mut links: Vec<Link> = described.map(link).collect::<Option<_>>()?;
    // Drop the links that the GPU lacks. The firmware leaves their entries zeroed.
    links.retain(|link| link.lanes != 0 || link.state != LinkState(0));
    Some(links)
}

/// An error counter of an NVLink. Each generation of NVLink has only some of these counters.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Counter {
    /// Packets that were sent again.
    Replays,
    /// Times that the link was trained again.
    Recoveries,
    /// Flow control units with a bad CRC.
    CrcFlit,
    /// Data with a bad CRC, over all lanes.
    CrcData,
    /// Data that ECC corrected, over all lanes.
    EccData,
    /// Packets received with an error (NVLink 5).
    ReceiveErrors,
    /// Times that a recovery failed and the link went down (NVLink 5).
    LinkDowned,
    /// Errors of any kind that stop the link.
    Fatal,
}

impl Counter {
    /// Every counter.
    pub const ALL: &'static [Self] = &[
        Self::Replays,
        Self::Recoveries,
        Self::CrcFlit,
        Self::CrcData,
        Self::EccData,
        Self::ReceiveErrors,
        Self::LinkDowned,
        Self::Fatal,
    ];

    /// Returns the counter's name, in snake case.
    pub fn name(self) -> &'static str {
        match self {
            Self::Replays => "replays",
            Self::Recoveries => "recoveries",
            Self::CrcFlit => "crc_flit",
            Self::CrcData => "crc_data",
            Self::EccData => "ecc_data",
            Self::ReceiveErrors => "receive_errors",
            Self::LinkDowned => "link_downed",
            Self::Fatal => "fatal",
        }
    }
}

fn mask_of(links: &[Link]) -> u32 {
    let bits = links.iter().filter_map(|link| 1u32.checked_shl(link.id));
    bits.fold(0, |mask, bit| mask | bit)
}

fn parse_fatal(reply: &[u8]) -> Option<u64> {
    let valid = u64_at(reply, 8)?;
    let counts = reply.get(16..)?.get(..FATAL_KINDS)?.iter().enumerate();
    let counted = counts.filter(|(kind, _)| valid & (1 << kind) != 0);
    Some(counted.map(|(_, &count)| u64::from(count)).sum())
}

impl Device {
    /// Returns the GPU's NVLinks.
    pub fn nvlinks(&self) -> Result<Vec<Link>, Error> {
        self.read(
            INTERNAL_NVLINK_GET_LINK_AND_CLOCK_INFO,
            &[u32::MAX],
            parse_links,
        )
    }

    /// Returns the value of `counter` for each of `links`, in the same order.
    pub fn nvlink_errors(&self, links: &[Link], counter: Counter) -> Result<Vec<u64>, Error> {
        let lanes = links.iter().map(|link| link.lanes).min().unwrap_or(0);
        let lanes = |most| u32::from(lanes).clamp(1, most);
        match counter {
            Counter::Replays => self.nvlink_sums(links, 25, 1),
            Counter::Recoveries => match self.nvlink_sums(links, 26, 1) {
                Err(error) if error.is_unsupported() => self.nvlink_counter_v2(links, 26),
                counts => counts,
            },
            Counter::CrcFlit => self.nvlink_sums(links, 16, 1),
            Counter::CrcData => self.nvlink_sums(links, 17, lanes(8)),
            Counter::EccData => self.nvlink_sums(links, 8, lanes(4)),
            Counter::ReceiveErrors => self.nvlink_counter_v2(links, 29),
            Counter::LinkDowned => self.nvlink_counter_v2(links, 27),
            Counter::Fatal => links
                .iter()
                .map(|link| self.read(NVLINK_GET_LINK_FATAL_ERROR_COUNTS, &[link.id], parse_fatal))
                .collect(),
        }
    }

    /// Returns, for each link, the sum of `count` consecutive counters of `NVLINK_GET_COUNTERS`,
    /// starting with the counter whose mask bit is `first`.
    fn nvlink_sums(&self, links: &[Link], first: u32, count: u32) -> Result<Vec<u64>, Error> {
        let request = [((1 << count) - 1) << first, 0, mask_of(links)];
        self.read(NVLINK_GET_COUNTERS, &request, |reply| {
            let sum = |link: &Link| {
                let values = reply.get(16 + 264 * link.id as usize + 8..)?;
                (first..first + count).try_fold(0u64, |sum, bit| {
                    Some(sum.saturating_add(u64_at(values, 8 * bit as usize)?))
                })
            };
            links.iter().map(sum).collect()
        })
    }

    /// Reads one counter of `NVLINK_GET_COUNTERS_V2` for each link. The reply has 28 slots for each
    /// link and packs the requested counters into them, so a single counter is in the first slot.
    fn nvlink_counter_v2(&self, links: &[Link], bit: u32) -> Result<Vec<u64>, Error> {
        self.read(
            NVLINK_GET_COUNTERS_V2,
            &[mask_of(links), 0, 1 << bit],
            |reply| {
                let value = |link: &Link| u64_at(reply, 24 + 28 * 16 * link.id as usize + 8);
                links.iter().map(value).collect()
            },
        )
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_described_links_exist() {
        let mut reply = vec![0; 3600];
        reply[0] = 0b0111;
        for (id, lanes, state) in [(1, 4, 0), (2, 0, 4), (3, 4, 3)] {
            reply[16 + 56 * id + 3..][..2].copy_from_slice(&[lanes, state]);
        }
        let links = parse_links(&reply).unwrap();
        let states: Vec<_> = links.iter().map(|l| (l.id, l.state.name())).collect();
        assert_eq!(states, [(1, "off"), (2, "fault")]);
        assert_eq!(mask_of(&links), 0b110);
    }

    #[test]
    fn only_valid_fatal_counts_are_added() {
        let mut reply = [200; 80];
        reply[8..16].copy_from_slice(&(0b101u64 | (1 << 63)).to_le_bytes());
        assert_eq!(parse_fatal(&reply), Some(400));
    }
}
