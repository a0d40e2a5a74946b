// SPDX-License-Identifier: GPL-2.0 OR MIT

//! A GPU's part numbers and serial number, and the versions of its VBIOS and InfoROM.

use crate::bytes::{array_at, string_at, u32_at};
use crate::controls::{
    BIOS_GET_INFO_V2, GPU_GET_CHIP_DETAILS, GPU_GET_INFOROM_IMAGE_VERSION,
    GPU_GET_INFOROM_OBJECT_VERSION, GPU_GET_OEM_BOARD_INFO, PMGR_GET_MODULE_INFO,
};
use crate::{Device, Error};

/// The manufacturer's data in the GPU's InfoROM. A field that was left blank is `None`.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Board {
    /// The name under which the GPU was sold.
    pub marketing_name: Option<String>,
    /// The serial number, as printed on the label.
    pub serial: Option<String>,
    /// The product's part number, which starts with 900.
    pub part_number: Option<String>,
    /// The bare circuit board's part number, which starts with 699.
    pub board_part_number: Option<String>,
    /// The board's revision, such as "A02".
    pub revision: Option<String>,
    /// The date of manufacture, such as "2024-01-15".
    pub build_date: Option<String>,
    /// The memory's part number.
    pub memory_part_number: Option<String>,
}

impl Board {
    fn parse(reply: &[u8]) -> Option<Self> {
        let text = |offset, size| {
            let text = string_at(reply, offset, size)?.trim().to_owned();
            Some((!text.is_empty()).then_some(text))
        };
        // The date is YYYYMMDD in binary-coded decimal.
        let date = format!("{:08x}", u32_at(reply, 0)?);
        let dated = date.parse::<u32>().is_ok_and(|date| date != 0);
        Some(Self {
            build_date: dated.then(|| format!("{}-{}-{}", &date[..4], &date[4..6], &date[6..])),
            marketing_name: text(4, 24)?,
            serial: text(28, 16)?,
            memory_part_number: text(45, 20)?,
            part_number: text(71, 20)?,
            revision: text(91, 3)?,
            board_part_number: text(95, 20)?,
        })
    }
}

impl Device {
    /// Returns the manufacturer's data from the InfoROM.
    pub fn board(&self) -> Result<Board, Error> {
        self.read(GPU_GET_OEM_BOARD_INFO, &[], Board::parse)
    }

    /// Returns the chip's part number, such as "2330-885-A1".
    pub fn gpu_part_number(&self) -> Result<String, Error> {
        self.read(GPU_GET_CHIP_DETAILS, &[], |reply| {
            let (device, sku) = (u32_at(reply, 0)?, string_at(reply, 4, 4)?);
            let (major, minor) = (u32_at(reply, 8)?, u32_at(reply, 12)?);
            Some(format!("{device:04X}-{sku}-{major:X}{minor:X}"))
        })
    }

    /// Returns the VBIOS version, such as "94.02.26.48.70".
    pub fn vbios_version(&self) -> Result<String, Error> {
        // Ask for two items: the revision and the manufacturer's revision.
        self.read(BIOS_GET_INFO_V2, &[2, 0, 0, 1], |reply| {
            let [a, b, c, d] = u32_at(reply, 8)?.to_be_bytes();
            let maker = u32_at(reply, 16)? & 0xff;
            Some(format!("{a:02X}.{b:02X}.{c:02X}.{d:02X}.{maker:02X}"))
        })
    }

    /// Returns the version of the whole InfoROM, such as "G520.0200.00.05".
    pub fn inforom_version(&self) -> Result<String, Error> {
        self.read(GPU_GET_INFOROM_IMAGE_VERSION, &[], |reply| {
            string_at(reply, 0, 16)
        })
    }

    /// Returns the version, such as "2.1", of one InfoROM object, such as `b"OEM"`, `b"ECC"` or
    /// `b"PWR"`.
    pub fn inforom_object_version(&self, object: &[u8; 3]) -> Result<String, Error> {
        let name = u32::from_le_bytes([object[0], object[1], object[2], 0]);
        self.read(GPU_GET_INFOROM_OBJECT_VERSION, &[name], |reply| {
            let [version, subversion] = array_at(reply, 3)?;
            Some(format!("{version}.{subversion}"))
        })
    }

    /// Returns the position of the GPU module on its baseboard, or 0 for a PCIe card.
    pub fn module_id(&self) -> Result<u32, Error> {
        self.read(PMGR_GET_MODULE_INFO, &[], |reply| u32_at(reply, 0))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn blank_fields_are_absent_and_full_ones_end_with_their_field() {
        let mut reply = [0; 136];
        assert_eq!(Board::parse(&reply), Some(Board::default()));
        reply[..4].fill(0xff);
        assert_eq!(Board::parse(&reply), Some(Board::default()));
        reply[..4].copy_from_slice(&0x2024_0115u32.to_le_bytes());
        reply[91..95].copy_from_slice(b"A02P");
        let board = Board::parse(&reply).unwrap();
        assert_eq!(board.build_date.unwrap(), "2024-01-15");
        assert_eq!(board.revision.unwrap(), "A02");
    }
}
