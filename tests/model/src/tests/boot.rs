// SPDX-License-Identifier: GPL-2.0

//! The test driver's boot and unload. A step returns `None` if it fails.

use super::host::{quads, Host, Mistake};
use crate::{
    bytes::{put, words, Fields, PAGE},
    program::Program,
    Family, Loader,
};

pub const GSP: u32 = 0x11_0000;
pub const SEC2: u32 = 0x84_0000;

impl Host {
    pub fn loader(&self) -> Loader {
        self.config.chip.traits().loader
    }

    /// Does everything that precedes the first falcon, and returns the addresses of the WPR
    /// metadata and the LIBOS table.
    pub fn prepare(&mut self) -> Option<(u64, u64)> {
        let traits = self.config.chip.traits();
        self.wait_unless(
            Mistake::NoReadyWait,
            traits.fsp_ready.unwrap_or(0x11_8234),
            0xff,
            0xff,
        );
        self.configure(
            4,
            if self.mistake == Mistake::NoBusMaster {
                2
            } else {
                6
            },
        );
        let page = self.allocate(PAGE) >> if traits.loader == Loader::Fsp { 0 } else { 8 };
        for &(low, high) in if self.mistake == Mistake::NoFlushPage {
            &[]
        } else {
            traits.flush
        } {
            high.filter(|_| self.mistake != Mistake::NoHighFlushPage)
                .into_iter()
                .for_each(|high| self.write(high, (page >> 32) as u32));
            self.write(low, page as u32);
        }
        let (meta, libos) = (self.make_meta(), self.make_libos());
        let mut info = vec![0; 928];
        let device = u32::from(self.config.chip.pci_device()) << 16 | 0x10de;
        put(
            &mut info,
            80,
            &words(&[traits.mirror, 0x1000, device, 0x147d_10de, 0xa1]),
        );
        self.send(72, &info)?;
        self.send(73, &words(&[8, 0]))?;
        Some((
            if self.mistake == Mistake::UnmappedMeta {
                0x1000
            } else {
                meta
            },
            libos,
        ))
    }

    fn make_meta(&mut self) -> u64 {
        let (firmware, plan) = (self.firmware.clone(), self.plan);
        let (image, loader) = (firmware.image.bytes(), &firmware.bootloader);
        // Store the two halves of the image in reverse order, so that the page tables matter.
        let (first, second) = image.split_at(image.len() / PAGE / 2 * PAGE);
        let (second_at, first_at) = (self.share(second), self.share(first));
        self.store(
            second_at + 77,
            &[second[77] ^ self.off_by(Mistake::ImagePage)],
        );
        let pages = |at: u64, len: usize| (at..at + len as u64).step_by(PAGE);
        let mut table = quads(pages(first_at, first.len()).chain(pages(second_at, second.len())));
        for _ in 0..2 {
            table = quads(pages(self.share(&table), table.len()));
        }
        let mut signature = firmware.signature.clone();
        signature[0] ^= self.off_by(Mistake::ImageSignature);
        let place = |address| if firmware.fmc.is_some() { 0 } else { address };
        let mut meta = quads([
            0xdc3a_ae21_371a_60b3,
            1,
            self.share(&table),
            image.len() as u64,
            self.share(&loader.bytes),
            loader.bytes.len() as u64,
            loader.code_offset,
            loader.data_offset,
            loader.manifest_offset,
            self.share(&signature),
            signature.len() as u64,
            place(plan.reserved_start),
            place(plan.non_wpr_heap),
            plan.non_wpr_heap_size,
            place(plan.wpr_start) + (u64::from(self.off_by(Mistake::Wpr2Start)) << 20),
            place(plan.heap),
            plan.heap_size,
            place(plan.image),
            place(plan.bootloader),
            place(plan.frts),
            plan.frts_size,
            place(plan.wpr_end),
            place(plan.vram_size),
            place(plan.vga_workspace),
            plan.vga_workspace_size,
        ]);
        meta.resize(256, 0);
        put(&mut meta, 244, &words(&[plan.pmu_reserve as u32]));
        meta[241] = 2 * (u8::from(self.margin > 0) - self.off_by(Mistake::NoMarginFlag));
        if self.config.chip.family() == Family::Gb20x {
            put(&mut meta, 224, &quads([self.allocate(PAGE), PAGE as u64]));
        }
        self.share(&meta)
    }

    fn make_libos(&mut self) -> u64 {
        let mut table = Vec::new();
        for name in [b"\0LOGINIT", b"\0LOGINTR", b"\0\0\0LOGRM", b"\0LOGMNOC"] {
            let log = self.allocate(0x1_0000);
            let pages = 16 - usize::from(self.off_by(Mistake::LogPages));
            self.store(log + 8, &quads((log..).step_by(PAGE).take(pages)));
            table.extend([u64::from_be_bytes(*name), log, 0x1_0000, 0x101]);
        }
        let arguments = quads([self.make_rings(), 129, 0x1000, 0x4_1000, 0, 0, 1]);
        table.extend([
            u64::from_be_bytes(*b"\0\0RMARGS"),
            self.share(&arguments),
            0x1000,
            0x101,
        ]);
        self.share(&quads(table))
    }

    pub fn signed(&self, program: &Program, mistake: Mistake) -> Program {
        let mut signed = program.clone();
        if !program.signatures.is_empty() {
            let index =
                (program.signature + usize::from(self.off_by(mistake))) % program.signatures.len();
            put(
                &mut signed.data,
                program.signature_at,
                &program.signatures[index],
            );
        }
        signed
    }

    pub fn fwsec(&self, command: u32) -> Program {
        let fwsec = self.rom.fwsec.as_ref().unwrap();
        let mut program = self.signed(&fwsec.program, Mistake::FwsecSignature);
        let frts =
            (self.plan.frts >> 12) as u32 - u32::from(self.off_by(Mistake::FrtsAddress)) * 0x20;
        let arguments = [1, 24, 0, 0, 0, 2, 1, 20, frts, 0x100, 2];
        put(&mut program.data, fwsec.command_at, &command.to_le_bytes());
        put(
            &mut program.data,
            fwsec.arguments_at,
            &words(&arguments[..if command == 0x15 { 11 } else { 6 }]),
        );
        program
    }

    fn run_sequencer(&mut self, libos: u64) -> Option<()> {
        let payload = self.receive(0x1002)?.payload;
        let program: Vec<_> = payload
            .part(40, 4 * payload.size(4))?
            .chunks(4)
            .map(|word| word.word(0))
            .collect();
        let mut rest = &program[..];
        while !rest.is_empty() {
            let command;
            (command, rest) =
                rest.split_at_checked(*[3, 4, 6, 2, 3, 1, 1, 1, 1].get(rest[0] as usize)?)?;
            match *command {
                [0, address @ ..0x100_0000, value] => self.write(address, value),
                [1, ..] if self.mistake == Mistake::SkippedCommand => {}
                [1, address, mask, value] => {
                    let old = self.read(address);
                    self.write(address, old & !mask | value);
                }
                [2, address, mask, value, ..] => (0..4)
                    .find(|_| self.read(address) & mask == value)
                    .map(drop)?,
                [3, ..1000] => {}
                [4, address, ..8] => drop(self.read(address)),
                [5] => self.reset_falcon(GSP, false),
                [6] => self.write(GSP + 0x100, 2),
                [7] => self.poll(GSP + 0x100, 0x10, 0x10)?,
                [8] => {
                    self.reset_falcon(GSP, true);
                    self.write_mailboxes(GSP, libos);
                    self.write(SEC2 + 0x130, 2);
                    self.poll(0x11_80f8, 1 << 26, 1 << 26)?;
                    (self.read(SEC2 + 0x40) == 0).then_some(())?;
                }
                _ => return None,
            }
        }
        Some(())
    }

    pub fn core_active(&mut self) -> bool {
        match self.loader() {
            Loader::Pio => self.read(GSP + 0x1240) == 1,
            _ => self.read(GSP + 0x1388) >> 7 == 1,
        }
    }

    /// Sends a message to the FSP, and returns the error code of the answer.
    pub fn ask_fsp(&mut self, packet: &[u8]) -> Option<u32> {
        self.write(0x8f_2ac0, 1 << 24);
        packet
            .chunks(4)
            .for_each(|word| self.write(0x8f_2ac4, word.word(0)));
        self.write(0x8f_2c04, packet.len() as u32 - 4);
        self.write(0x8f_2c00, 0);

        self.poll(0x8f_2c84, !0, 16)?;
        self.write(0x8f_2ac0, 1 << 25);
        let answer = [0; 5].map(|_| self.read(0x8f_2ac4));
        if self.mistake != Mistake::FspAnswerLeft {
            self.write(0x8f_2c84, 0);
        }
        self.write(0x8f_2c80, 0);
        (answer[..4] == [0xc000_0000, 0x1510_de7e, 0, packet[7].into()]).then_some(answer[4])
    }

    fn boot_through_booter(&mut self, meta: u64, libos: u64) -> Option<()> {
        if self.plan.frts_size > 0 && self.mistake != Mistake::NoFrts {
            self.run(GSP, &self.fwsec(0x15), 0)?;
            (self.read(0x1438) == 0 && self.read(0x1f_a828) != 0).then_some(())?;
        }
        self.reset_falcon(GSP, true);
        self.write_mailboxes(GSP, libos);
        let mut booter = self.signed(
            &self.firmware.booters.as_ref()?.load,
            Mistake::BooterSignature,
        );
        booter.code[0x1234] ^= self.off_by(Mistake::BooterCode);
        self.run(SEC2, &booter, meta)?;
        if self.mistake != Mistake::NoFirstVersion {
            self.write(GSP + 0x80, 0);
        }
        self.core_active().then_some(())?;
        self.run_sequencer(libos)
    }

    fn boot_through_fsp(&mut self, meta: u64, libos: u64) -> Option<()> {
        let (firmware, traits) = (self.firmware.clone(), self.config.chip.traits());
        let fmc = firmware.fmc.as_ref()?;
        let parameters = self.share(&quads([0, 256 << 32 | 1, meta, 0, 1 << 32, 2, libos]));
        let mut packet = words(&[
            0xc000_0000,
            0x1410_de7e,
            860 << 16 | u32::from(traits.cot_version),
        ]);
        packet.resize(868, 0);
        put(&mut packet, 12, &quads([self.share(&fmc.image)]));
        put(
            &mut packet,
            32,
            &quads([self.plan.vram_size - self.plan.wpr_end, 0x10_0000]),
        );
        for (at, part) in [
            (44, &fmc.hash),
            (92, &fmc.key),
            (476, &fmc.signature),
            (860, &quads([parameters])),
        ] {
            put(&mut packet, at, part);
        }
        packet[44] ^= self.off_by(Mistake::FmcHash);
        (self.ask_fsp(&packet)? == 0).then_some(())?;
        self.wait(|host| {
            let (state, mailbox) = (host.read(GSP + 0xf4), host.read(GSP + 0x40));
            let over = state >> 8 != 0xba_df41 && (mailbox != 0 || state & 1 << 13 == 0);
            over.then_some((mailbox == 0).then_some(()))
        })?
    }

    /// Waits for INIT_DONE, and returns the static info.
    pub fn finish_boot(&mut self) -> Option<Vec<u8>> {
        if self.mistake != Mistake::NoLastVersion {
            self.write(GSP + 0x80, 0);
        }
        (self.receive(0x1001)?.result == 0).then_some(())?;
        Some(self.call(65, &[0; 1656])?.payload)
    }

    /// Boots up to the wait for INIT_DONE.
    pub fn start(&mut self) -> Option<()> {
        let (meta, libos) = self.prepare()?;
        match self.loader() {
            Loader::Fsp => self.boot_through_fsp(meta, libos),
            _ => self.boot_through_booter(meta, libos),
        }
    }

    pub fn boot(&mut self) -> Option<Vec<u8>> {
        self.start()?;
        self.finish_boot()
    }

    pub fn unload(&mut self) -> Option<()> {
        self.call(47, &[0; 8])?;
        if self.mistake != Mistake::NoSuspendWait {
            self.poll(GSP + 0x40, !0, 0x8000_0000)?;
        }
        self.take_wpr2_down()
    }

    pub fn take_wpr2_down(&mut self) -> Option<()> {
        let firmware = self.firmware.clone();
        let Some(booters) = &firmware.booters else {
            return self.poll(GSP + 0x1388, 0x10, 0x10);
        };
        if self.mistake != Mistake::NoSb {
            self.run(GSP, &self.fwsec(0x19), 0)?;
        }
        match self.read(0x1f_a828) {
            0 => Some(()),
            _ => self.run(
                SEC2,
                &self.signed(&booters.unload, Mistake::None),
                0xff_0000_00ff,
            ),
        }
    }
}
