// SPDX-License-Identifier: GPL-2.0

//! The regions into which the firmware divides VRAM at each boot.

use std::ops::Range;

use super::{params::Params, Carveout};
use crate::bytes::{MIB, PAGE};

/// The bytes that RM reserves just below the firmware, for page tables and similar data.
const RM_RESERVE: u64 = 16 * MIB;

/// The free region that offers neither compression nor isochronous (ISO) use.
pub(crate) const PLAIN_REGION: Range<u64> = 0x501_0000..0x581_0000;

/// The kinds of region, with one for each field that a driver could misread. A region is free, and
/// can hold a tenant's data, unless it is reserved or protected
/// (`memmgrInitBaseFbRegions_FWCLIENT`).
#[derive(Clone, Copy, PartialEq)]
enum Kind {
    Usable,
    Reserved,
    Protected,
    NoCompression,
    NoIso,
    Plain,
    Firmware,
}

impl Kind {
    fn is_free(self) -> bool {
        !matches!(self, Self::Reserved | Self::Protected | Self::Firmware)
    }
}

/// The kind and the end of each of the lowest regions. No end is a multiple of 1 MiB, which catches
/// a driver that assumes such alignment.
const LOW: [(Kind, u64); 6] = [
    (Kind::Reserved, 0x31_0000),
    (Kind::Usable, 0x401_0000),
    (Kind::Protected, 0x481_0000),
    (Kind::NoCompression, 0x4c1_0000),
    (Kind::NoIso, PLAIN_REGION.start),
    (Kind::Plain, PLAIN_REGION.end),
];

/// The regions of the last boot. The list is empty before the first boot.
#[derive(Default)]
pub(crate) struct Regions {
    list: Vec<(Kind, Range<u64>)>,
    /// The page directories of BAR1 and BAR2.
    pub(super) directories: [u64; 2],
}

impl Regions {
    /// Divides VRAM into regions. `more` is the number of bytes that RM reserves beyond the usual.
    pub(super) fn new(vram_size: u64, carveout: Carveout, more: u64) -> Self {
        let reserve = carveout.non_wpr_heap.saturating_sub(RM_RESERVE);
        let top = reserve.saturating_sub(more);
        let low = LOW.map(|(kind, end)| (kind, end.min(top)));
        let high = [
            (Kind::Usable, top),
            (Kind::Firmware, carveout.non_wpr_heap),
            (Kind::Firmware, vram_size),
        ];
        let (mut list, mut start) = (Vec::new(), 0);
        for (kind, end) in low.into_iter().chain(high) {
            if end > start {
                list.push((kind, start..end));
                start = end;
            }
        }
        Self {
            list,
            directories: [reserve, reserve + 0x1_0000],
        }
    }

    /// Returns the free regions, lowest first.
    pub fn free(&self) -> impl Iterator<Item = Range<u64>> + '_ {
        let free = self.list.iter().filter(|(kind, _)| kind.is_free());
        free.map(|(_, range)| range.clone())
    }

    /// Whether the host is to keep out. It does share the BARs' page directories.
    pub fn is_reserved(&self, address: u64) -> bool {
        let closed =
            |(kind, range): &(Kind, Range<u64>)| !kind.is_free() && range.contains(&address);
        self.list.iter().any(closed) && !self.directories.contains(&(address & !(PAGE as u64 - 1)))
    }

    /// Writes the regions into the static info, in which each region's limit is inclusive.
    pub(super) fn describe(&self, info: &mut Params<'_>) {
        info.set32(344, self.list.len() as u32);
        for (index, (kind, range)) in self.list.iter().enumerate() {
            let size = range.end - range.start;
            // The reserved bytes, the speed, and the flags for compression, ISO and protection.
            let (reserved, speed, flags) = match kind {
                Kind::Usable => (0, 6, [1, 1, 0]),
                Kind::Reserved => (size, 6, [1, 1, 0]),
                Kind::Protected => (0, 6, [1, 1, 1]),
                Kind::NoCompression => (0, 6, [0, 1, 0]),
                Kind::NoIso => (0, 6, [1, 0, 0]),
                Kind::Plain => (0, 6, [0, 0, 0]),
                Kind::Firmware => (size, 0, [0, 0, 0]),
            };
            let mut entry = info.element(352, 48, index);
            entry.set64s(0, &[range.start, range.end - 1, reserved]);
            entry.set32(24, speed);
            entry.set(28, &flags);
        }
    }
}
