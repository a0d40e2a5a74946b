// SPDX-License-Identifier: GPL-2.0

//! The fuzz target for the VBIOS parser, and for preparing the FWSEC program that the parser finds.

use super::{accepted, check_program, sample, Target};
use crate::{
    firmware::{
        fwsec::{Command, Fwsec, Launch},
        gen_bootloader::{GenBootloader, Payload},
        program::Transfer,
        vbios::{Rom, Vbios, WINDOW},
        Error,
    },
    samples::{self, Board, Flash},
};

/// The VBIOS target. An input is the start of the PROM window, through which the driver reads the
/// ROM.
pub const ROM: Target = Target {
    name: "rom",
    run: |rom| {
        let chips = [(Transfer::Pio, 0), (Transfer::Dma, 0), (Transfer::Dma, 3)];
        let results = chips.map(|(transfer, fuse)| boot(rom, transfer, fuse).is_some());
        results.contains(&true)
    },
    seeds: || {
        let shapes = [
            (Transfer::Pio, None),
            (Transfer::Dma, None),
            (Transfer::Pio, Some(2)),
            (Transfer::Dma, Some(3)),
        ];
        let build = |(transfer, nvgi)| {
            let board = Board {
                nvgi,
                ..Board::usual(transfer)
            };
            sample(|buffer| board.rom(buffer))
        };
        shapes.map(build).into()
    },
};

/// A fake PROM window (the GPU's view of its ROM) that records every read.
pub(crate) struct Window<'a> {
    flash: Flash<'a>,
    /// The offset of each read.
    pub(crate) reads: Vec<usize>,
}

impl<'a> Window<'a> {
    pub(crate) fn new(rom: &'a [u8]) -> Self {
        Self {
            flash: Flash(rom),
            reads: Vec::new(),
        }
    }

    /// Finds FWSEC in the ROM, and returns its description and its image.
    pub(crate) fn fwsec(
        &mut self,
        transfer: Transfer,
        fuse: u32,
    ) -> Result<(Fwsec, Vec<u8>), Error> {
        let vbios = Vbios::open(self, transfer)?;
        assert!(vbios.image_len() % 256 == 0 && vbios.image_len() <= 2 * WINDOW);
        let mut image = vec![0xee; vbios.image_len()];
        Ok((vbios.read_fwsec(fuse, &mut image)?, image))
    }
}

impl Rom for Window<'_> {
    fn word(&mut self, offset: usize) -> u32 {
        assert!(offset % 4 == 0 && offset < WINDOW, "read at {offset:#x}");
        assert!(self.reads.len() < WINDOW, "four times the ROM was read");
        self.reads.push(offset);
        self.flash.word(offset)
    }
}

/// Returns the description of the sample VBIOS's FWSEC, in the form that the generic bootloader
/// needs in order to load it.
pub(crate) fn sample_payload() -> Payload {
    let rom = sample(|buffer| Board::usual(Transfer::Pio).rom(buffer));
    let (fwsec, _) = Window::new(&rom).fwsec(Transfer::Pio, 0).unwrap();
    match fwsec.launch {
        Launch::Bootloader(payload) => payload,
        Launch::Direct(program) => panic!("a PIO chip was given {program:?}"),
    }
}

fn boot(rom: &[u8], transfer: Transfer, fuse: u32) -> Option<()> {
    let (fwsec, mut image) = accepted(Window::new(rom).fwsec(transfer, fuse))?;
    // Any image that was read must accept both commands. The driver needs the SB command to unload
    // the GPU, when it is too late to refuse the ROM.
    let (address, size) = (0xffe0_0000, 0x10_0000);
    for command in [Command::Frts { address, size }, Command::Sb] {
        fwsec.patch(&mut image, command).unwrap();
    }
    match fwsec.launch {
        Launch::Direct(program) => {
            assert_eq!(transfer, Transfer::Dma);
            check_program(&program, image.len());
        }
        Launch::Bootloader(payload) => {
            assert_eq!(transfer, Transfer::Pio);
            let file = sample(samples::gen_bootloader);
            let loader = GenBootloader::parse(&file).unwrap();
            let mut image = vec![0; loader.image_len()];
            let program = accepted(loader.build(&payload, 0x1000, 0x1_0000, &mut image))?;
            check_program(&program, image.len());
        }
    }
    Some(())
}
