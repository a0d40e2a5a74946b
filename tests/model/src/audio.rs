// SPDX-License-Identifier: GPL-2.0

//! The audio function (PCI function 1) of a graphics card: an HD Audio controller with no codec.

use std::{fs::File, io};

use vfio_bindings::bindings::vfio;
use vfio_user::{DmaMapFlags, DmaUnmapFlags, ServerBackend};

use crate::{
    bytes::{put, Fields},
    pci::ConfigSpace,
    Chip,
};

/// Advertises four input and four output streams, 64-bit addresses, and version 1.0.
const CAPABILITIES: [u8; 4] = [0x01, 0x44, 0, 1];
const CODEC_STATUS: usize = 0xe;

pub(crate) struct Audio {
    pub pci: ConfigSpace,
    registers: Vec<u8>,
}

impl Audio {
    pub fn new(chip: Chip) -> Self {
        let pci = ConfigSpace::audio(chip);
        Self {
            registers: vec![0; pci.bar_size(0) as usize],
            pci,
        }
    }
}

impl ServerBackend for Audio {
    fn region_read(&mut self, region: u32, offset: u64, data: &mut [u8]) -> io::Result<()> {
        put(&mut self.registers, 0, &CAPABILITIES);
        put(&mut self.registers, CODEC_STATUS, &[0; 2]);
        match (region, self.registers.part(offset as usize, data.len())) {
            (vfio::VFIO_PCI_CONFIG_REGION_INDEX, _) => self.pci.read(offset as usize, data),
            (_, Some(bytes)) => data.copy_from_slice(bytes),
            (_, None) => data.fill(0xff),
        }
        Ok(())
    }

    fn region_write(&mut self, region: u32, offset: u64, data: &[u8]) -> io::Result<()> {
        if region == vfio::VFIO_PCI_CONFIG_REGION_INDEX {
            self.pci.write(offset as usize, data);
        } else if self.registers.part(offset as usize, data.len()).is_some() {
            put(&mut self.registers, offset as usize, data);
        }
        Ok(())
    }

    fn dma_map(
        &mut self,
        _: DmaMapFlags,
        _: u64,
        _: u64,
        _: u64,
        _: Option<File>,
    ) -> io::Result<()> {
        Ok(())
    }

    fn dma_unmap(&mut self, _: DmaUnmapFlags, _: u64, _: u64) -> io::Result<()> {
        Ok(())
    }

    fn reset(&mut self) -> io::Result<()> {
        self.pci.reset();
        self.registers.fill(0);
        Ok(())
    }

    fn set_irqs(&mut self, _: u32, _: u32, _: u32, _: u32, _: Vec<File>) -> io::Result<()> {
        Ok(())
    }
}
