// SPDX-License-Identifier: GPL-2.0

//! The VBIOS as a driver reads it through BAR0, and the FWSEC program that it contains.

mod generate;

use crate::{
    bytes::{put, words, Fields},
    error::{expect, read_file, CheckResult},
    program::Program,
    Chip, Config, Error, Family, Loader,
};

const SIGNATURE: usize = 384;
const PRODUCTION_FWSEC: u8 = 0x85;
const FWSEC_IMAGE: u8 = 0xe0;

#[derive(Clone)]
pub(crate) struct Fwsec {
    pub program: Program,
    /// A mask with one bit for each fuse version that has a signature.
    pub versions: u32,
    /// The offset in the ROM of FWSEC's entry in the table of falcon programs.
    pub entry_at: usize,
    /// The offset of the command's number in FWSEC's data. `arguments_at` is that of its arguments.
    pub command_at: usize,
    pub arguments_at: usize,
}

/// The command that the driver gives to FWSEC.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Command {
    Frts,
    Sb,
}

#[derive(Default)]
pub(crate) struct Rom {
    pub window: Vec<u8>,
    /// The offset at which the standard PCI images end and NVIDIA's own images begin.
    pub standard_end: usize,
    pub fwsec: Option<Fwsec>,
}

/// Returns the offset of the PCI ROM in a dump of the whole flash chip.
fn pci_rom_offset(flash: &[u8]) -> usize {
    match (flash.starts_with(b"NVGI"), flash.byte(5)) {
        (false, _) => 0,
        (true, 3) => flash.size(flash.size(flash.size(8) & 0xf_ffff) + 0x1008),
        (true, _) => flash.size((flash.half(6) & 0x7fff) + 4),
    }
}

/// Returns the length and type of the image at an offset. Like NVIDIA's driver, this checks only
/// the signature of the image's PCI data structure.
fn image(rom: &[u8], at: usize) -> Option<(usize, u8)> {
    let pcir = at + rom.half(at + 0x18);
    matches!(&rom.field(pcir), b"PCIR" | b"NPDS" | b"RGIS").then_some(())?;
    let npde = (pcir + rom.half(pcir + 10)).next_multiple_of(16);
    let units = if rom.field(npde) == *b"NPDE" {
        rom.half(npde + 8)
    } else {
        rom.half(pcir + 0x10)
    };
    (units > 0).then_some((units * 512, rom.byte(pcir + 0x14) as u8))
}

/// Returns the offsets of a table's entries. The table's header holds a version, the header's size,
/// the entry size and the entry count.
fn entries(bytes: &[u8], table: usize) -> impl Iterator<Item = usize> {
    let (first, step) = (table + bytes.byte(table + 1), bytes.byte(table + 2));
    (0..bytes.byte(table + 3)).map(move |index| first + index * step)
}

impl Fwsec {
    /// Finds FWSEC in the ROM that begins at `start`. `extension` is the offset of the first FWSEC
    /// image.
    fn find(window: &[u8], start: usize, extension: usize) -> Option<Self> {
        let base = window.part(start, image(window, start)?.0)?;
        let follow = |pointer: usize| match pointer.checked_sub(base.len()) {
            Some(beyond) => extension + beyond,
            None => start + pointer,
        };
        let bit = base
            .windows(6)
            .position(|bytes| bytes == b"\xff\xb8BIT\0")?;
        let token = (0..base.byte(bit + 10))
            .map(|index| bit + base.byte(bit + 8) + index * base.byte(bit + 9))
            .find(|&token| base.byte(token) == 0x70)?;
        let table = follow(base.size(base.half(token + 4)));
        let entry_at = entries(window, table).find(|&at| window.field(at) == [PRODUCTION_FWSEC])?;
        let descriptor = window.get(follow(window.size(entry_at + 2))..)?;
        let body = descriptor.get(descriptor.half(2)..)?;

        let mut program = Program {
            name: "FWSEC",
            ..Program::default()
        };
        let mut versions = 0;
        let interface = match descriptor.byte(1) {
            2 => {
                program.code = body.part(0, descriptor.size(24))?.to_vec();
                program.secure_at = descriptor.size(32);
                program.data = body
                    .part(descriptor.size(40), descriptor.size(48))?
                    .to_vec();
                descriptor.size(16)
            }
            3 => {
                program.code = body.part(0, descriptor.size(20))?.to_vec();
                program.data = body.part(program.code.len(), descriptor.size(32))?.to_vec();
                let all = descriptor.part(44, descriptor.byte(39) * SIGNATURE)?;
                program.signatures = all.chunks(SIGNATURE).map(<[u8]>::to_vec).collect();
                program.signature_at = descriptor.size(8);
                program.engine_mask = descriptor.half(36) as u32;
                program.ucode_id = descriptor.byte(38) as u32;
                // The modelled board has the newest fuse version that its ROM supports.
                versions = descriptor.half(40) as u32;
                program.fuse_version = versions.checked_ilog2()?;
                program.signature = versions.count_ones() as usize - 1;
                descriptor.size(12)
            }
            _ => return None,
        };
        let data = &program.data;
        let mapper = data.size(entries(data, interface).find(|&at| data.word(at) == 4)? + 4);
        let (command_at, arguments_at) = (mapper + 44, data.size(mapper + 8));
        data.part(command_at, 4).and(data.part(arguments_at, 48))?;
        program.is_sound().then_some(Self {
            program,
            versions,
            entry_at,
            command_at,
            arguments_at,
        })
    }

    pub fn words(&self) -> u64 {
        let program = &self.program;
        let signatures = program.signatures.len() * SIGNATURE;
        (program.code.len() + program.data.len() + signatures) as u64 / 4
    }

    pub fn command(&self, data: &[u8]) -> CheckResult<Command> {
        match data.word(self.command_at) {
            0x15 => Ok(Command::Frts),
            0x19 => Ok(Command::Sb),
            other => Err(format!(
                "FWSEC's command is {other:#x}, neither FRTS (0x15) nor SB (0x19)"
            )),
        }
    }

    /// Returns the VRAM address at which the driver asks the FRTS region to end.
    pub fn frts_end(&self, data: &[u8]) -> u64 {
        (u64::from(data.word(self.arguments_at + 32)) + 0x100) << 12
    }

    /// Checks the command's arguments and the rest of FWSEC's data, and returns the program's hash.
    pub fn check_data(&self, data: &[u8], frts: u64) -> CheckResult<String> {
        let at = self.arguments_at;
        let mut arguments = vec![1, 24, 0, 0, 0, 2];
        let mut data = data.to_vec();
        let mut patched = self.program.data.clone();
        if self.command(&data)? == Command::Frts {
            expect(
                "the WPR2 address in FWSEC's FRTS command",
                u64::from(data.word(at + 32)) << 12,
                frts,
            )?;
            arguments.extend([1, 20, (frts >> 12) as u32, 0x100, 2]);
            // NVIDIA's driver also copies the padding of its structure, so ignore that word.
            put(&mut data, at + 44, &patched[at + 44..at + 48]);
        }
        for (index, &wanted) in arguments.iter().enumerate() {
            expect(
                &format!("word {index} of FWSEC's arguments"),
                data.word(at + 4 * index),
                wanted,
            )?;
        }
        put(&mut patched, at, &words(&arguments));
        put(
            &mut patched,
            self.command_at,
            &data.field::<4>(self.command_at),
        );
        self.program.check_data(&data, patched)
    }
}

impl Rom {
    pub fn open(config: &Config) -> Result<Self, Error> {
        let (dump, chip) = (config.vbios.as_deref(), config.chip);
        if chip.traits().loader == Loader::Fsp {
            // No driver reads the ROM of these chips, but a mistyped path should still be an error.
            dump.map(read_file).transpose()?;
            return Ok(Self::default());
        }
        let flash = dump.map_or_else(|| Ok(generate::flash(chip, config.small_rom)), read_file)?;
        Ok(Self::new(flash, chip))
    }

    pub fn new(mut window: Vec<u8>, chip: Chip) -> Self {
        let mut start = pci_rom_offset(&window).min(window.len());
        if chip.family() != Family::Ga100 {
            window.drain(..std::mem::take(&mut start));
        }
        window.truncate(1 << 20);
        let mut standard_end = start;
        while let Some((len, _)) =
            image(&window, standard_end).filter(|image| image.1 != FWSEC_IMAGE)
        {
            standard_end += len;
        }
        let fwsec = Fwsec::find(&window, start, standard_end);
        Self {
            window,
            standard_end,
            fwsec,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A ROM that is rebuilt from a trace lacks the bytes that the driver did not read.
    #[test]
    fn later_images_need_no_signature() {
        for chip in ["tu102", "ga102", "ad102"].map(|name| name.parse().unwrap()) {
            let mut window = Rom::new(generate::flash(chip, true), chip).window;
            let second = image(&window, 0).unwrap().0;
            put(&mut window, second, &[0xff; 4]);
            assert!(Rom::new(window, chip).fwsec.is_some(), "{chip}");
        }
    }
}
