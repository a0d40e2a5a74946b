// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The driver's description of a GPU, which the `FWCTL_INFO` ioctl returns.

use crate::bytes::{array_at, string_at};
use crate::{Scope, Uuid};

/// An entry in the driver's policy table, which lists the controls that user space may send.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Control {
    /// The raw RM control id.
    pub id: u32,
    /// The exact size of the control's parameters, in bytes.
    pub size: usize,
    /// The lowest scope at which the control may be sent.
    pub scope: Scope,
    /// Whether the control changes nothing when it is sent at `scope`.
    pub read_only: bool,
    /// Whether some values of the control's fields are refused, or need a higher scope.
    pub conditional: bool,
}

/// The driver's description of a GPU: `struct fwctl_info_nvgsp`.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Info {
    /// The GPU's product name.
    pub name: String,
    /// The chip's name, such as "GA102".
    pub chip: String,
    /// The chip's id, such as 0x172.
    pub chip_id: u32,
    /// The chip's revision, such as 0xa1.
    pub chip_revision: u32,
    /// The size of VRAM, in bytes.
    pub vram_size: u64,
    /// The GPU's UUID, or `None` if the firmware reports none.
    pub uuid: Option<[u8; 16]>,
    /// The version of the firmware that the driver loaded.
    pub firmware: String,
    /// The highest scope that the administrator allows.
    pub max_scope: Scope,
    /// The controls that may be sent.
    pub controls: Vec<Control>,
}

/// The size of the largest request that the fwctl core accepts.
const LARGEST_RPC: u32 = 2 << 20;

fn word(data: &[u8], offset: usize) -> Option<u32> {
    array_at(data, offset).map(u32::from_ne_bytes)
}

impl Info {
    pub(crate) fn parse(data: &[u8]) -> Option<Self> {
        let table = data.get(word(data, 0)? as usize..)?;
        let stride = word(data, 4)? as usize;
        let control = |index: usize| {
            let entry = table.get(index.checked_mul(stride)?..)?.get(..stride)?;
            let flags = word(entry, 12)?;
            Some(Control {
                id: word(entry, 0)?,
                size: word(entry, 4).filter(|&size| size <= LARGEST_RPC)? as usize,
                scope: Scope::from_raw(word(entry, 8)?),
                read_only: flags & 1 != 0,
                conditional: flags & 2 != 0,
            })
        };
        Some(Self {
            controls: (0..word(data, 8)? as usize)
                .map(control)
                .collect::<Option<_>>()?,
            max_scope: Scope::from_raw(word(data, 12)?),
            chip_id: word(data, 16)?,
            chip_revision: word(data, 20)?,
            vram_size: u64::from_ne_bytes(array_at(data, 24)?),
            uuid: Some(array_at(data, 32)?).filter(|uuid| uuid != &[0; 16]),
            chip: string_at(data, 48, 16)?,
            firmware: string_at(data, 64, 32)?,
            name: string_at(data, 96, 64)?,
        })
    }

    /// Returns the UUID in the format of NVIDIA's tools.
    pub fn uuid_text(&self) -> Option<String> {
        self.uuid.map(|uuid| Uuid(uuid).to_string())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Returns `FWCTL_INFO` data as a future driver might, with a larger structure and table
    /// entries.
    fn grown() -> Vec<u8> {
        let words = |words: &[u32]| {
            words
                .iter()
                .flat_map(|w| w.to_ne_bytes())
                .collect::<Vec<_>>()
        };
        let mut data = words(&[168, 20, 2, 1, 0x172, 0xa1]);
        data.extend((24u64 << 30).to_ne_bytes());
        data.extend(0..16);
        for (text, end) in [("GA102", 64), ("570.144", 96), ("RTX\x1b[0m", 168)] {
            data.extend(text.bytes());
            data.resize(end, 0);
        }
        data.extend(words(&[7, 72, 0, 1, 99, 8, 4, 3, 2, 99]));
        data
    }

    #[test]
    fn a_grown_structure_is_walked_by_its_own_sizes() {
        let info = Info::parse(&grown()).unwrap();
        assert_eq!(
            (&*info.chip, &*info.firmware, &*info.name),
            ("GA102", "570.144", r"RTX\x1b[0m")
        );
        assert_eq!(
            (info.vram_size, info.max_scope),
            (24 << 30, Scope::DebugReadOnly)
        );
        assert_eq!(
            info.uuid_text().unwrap(),
            "GPU-00010203-0405-0607-0809-0a0b0c0d0e0f"
        );
        let last = Control {
            id: 8,
            size: 4,
            scope: Scope::DebugWriteFull,
            read_only: false,
            conditional: true,
        };
        assert_eq!(info.controls[1..], [last]);
    }

    #[test]
    fn every_truncation_is_refused() {
        let data = grown();
        assert!((0..data.len()).all(|len| Info::parse(&data[..len]).is_none()));
    }

    #[test]
    fn a_zero_uuid_is_absent() {
        let mut data = grown();
        data[32..48].fill(0);
        assert_eq!(Info::parse(&data).unwrap().uuid_text(), None);
    }
}
