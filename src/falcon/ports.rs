// SPDX-License-Identifier: GPL-2.0

//! Accesses a falcon's scratch registers and its data memories (DMEM and EMEM) while the firmware
//! runs.

use kernel::{
    io::{register, register::Register},
    prelude::*,
};

use super::{regs, Falcon};

register! {
    /// Selects the offset that the data register, which follows this register, reads. DMEM and EMEM
    /// ports have the same layout. This address is that of the first EMEM port (`NV_PGSP_EMEMC`).
    PORT(u32) @ 0xac0 {
        /// Each read advances the offset.
        25:25 advance_on_read => bool;
        /// The offset in bytes.
        23:0 offset;
    }
}

/// The distance in bytes between the registers of two neighbouring ports.
const PORT_STRIDE: usize = 8;
/// The number of bytes of EMEM that a port can address.
const EMEM_REACH: u64 = 1 << 16;

impl Falcon<'_> {
    /// Reads the scratch register at `offset`. The firmware chooses the register and its meaning.
    pub(crate) fn read_scratch(self, offset: usize) -> Result<u32> {
        self.gpu.read_at(self.base + offset)
    }

    /// Writes the scratch register at `offset`.
    pub(crate) fn write_scratch(self, offset: usize, value: u32) {
        self.gpu.write_at(self.base + offset, value);
    }

    /// Fills `out` with whole words from DMEM. `address` may be an address as the core sees it. Its
    /// high bits, which only select DMEM, are ignored.
    pub(crate) fn read_dmem(self, address: u64, out: &mut [u8]) -> Result {
        let offset = address & u64::from(self.gpu.family().dmem_mask);
        self.read_port(regs::DMEM_PORT::OFFSET, offset, out)
    }

    /// Fills `out` with whole words from EMEM, using the port that the firmware reserves for the
    /// host.
    pub(crate) fn read_emem(self, offset: u64, out: &mut [u8]) -> Result {
        if offset.saturating_add(out.len() as u64) > EMEM_REACH {
            return Err(ERANGE);
        }
        let port = PORT::OFFSET + PORT_STRIDE * self.gpu.family().emem_port;
        self.read_port(port, offset, out)
    }

    fn read_port(self, port: usize, offset: u64, out: &mut [u8]) -> Result {
        let control = PORT::zeroed().try_with_offset(u32::try_from(offset)?)?;
        let port = self.base + port;
        self.gpu
            .write_at(port, control.with_advance_on_read(true).into());
        for word in out.chunks_exact_mut(4) {
            word.copy_from_slice(&self.gpu.read_at(port + 4)?.to_le_bytes());
        }
        Ok(())
    }
}
