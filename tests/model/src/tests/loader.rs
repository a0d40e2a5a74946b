// SPDX-License-Identifier: GPL-2.0

//! The test driver's ways to load a program into a falcon.

use super::{
    boot::GSP,
    host::{quads, Host, Mistake},
};
use crate::{
    bytes::{words, Fields},
    program::Program,
    Loader,
};

impl Host {
    /// Polls a register, or reads it only once if the test driver is to make the given mistake.
    pub fn wait_unless(&mut self, mistake: Mistake, register: u32, mask: u32, value: u32) {
        if self.mistake == mistake {
            self.read(register);
        } else {
            self.poll(register, mask, value);
        }
    }

    pub fn reset_falcon(&mut self, base: u32, riscv: bool) {
        if self.mistake != Mistake::NoLookBeforeReset {
            self.read(base + 0xf4);
        }
        self.write(base + 0x3c0, 1);
        if self.mistake != Mistake::NoReadInReset {
            self.read(base + 0x3c0);
        }
        self.write(base + 0x3c0, 0);
        if self.loader() == Loader::Pio {
            self.wait_unless(Mistake::NoScrubWait, base + 0x10c, 6, 0);
        } else {
            self.wait_unless(Mistake::NoScrubWait, base + 0xf4, 1 << 12, 0);
            self.write(base + 0x1668, if riscv { 0x111 } else { 0 });
            self.wait_unless(Mistake::NoSwitchWait, base + 0x1668, 1, 1);
        }
        let chip = self.read(0);
        self.write(base + 0x84, chip);
        self.write(base + 0x624, 0x190);
        self.write(base + 0x10c, 0);
    }

    pub fn write_mailboxes(&mut self, base: u32, value: u64) {
        self.write(base + 0x40, value as u32);
        if self.mistake != Mistake::NoHighMailbox {
            self.write(base + 0x44, (value >> 32) as u32);
        }
    }

    fn write_code(&mut self, base: u32, control: u32, address: usize, code: &[u8]) {
        self.write(base + 0x180, 1 << 24 | control);
        for (tag, block) in (address as u32 >> 8..).zip(code.chunks(256)) {
            self.write(base + 0x188, tag);
            block
                .chunks(4)
                .for_each(|word| self.write(base + 0x184, word.word(0)));
        }
    }

    fn write_data(&mut self, base: u32, data: &[u8]) {
        self.write(base + 0x1c0, 1 << 24);
        data.chunks(4)
            .for_each(|word| self.write(base + 0x1c4, word.word(0)));
    }

    fn fetch(&mut self, base: u32, command: u32, skip: usize, bytes: &[u8]) {
        let address = self.share(bytes);
        self.write(base + 0x110, (address >> 8) as u32);
        if self.mistake != Mistake::NoHighDmaBase {
            self.write(base + 0x128, (address >> 40) as u32);
        }
        for from in (skip..bytes.len()).step_by(256) {
            self.write(base + 0x114, (from - skip) as u32);
            self.write(base + 0x11c, from as u32);
            self.write(base + 0x118, command);
            self.wait_unless(Mistake::NoRoomWait, base + 0x118, 1, 0);
        }
        if self.mistake != Mistake::NoIdleWait {
            self.poll(base + 0x118, 2, 2);
        }
    }

    pub fn run(&mut self, base: u32, program: &Program, argument: u64) -> Option<()> {
        self.reset_falcon(base, false);
        let Program {
            code,
            data,
            secure_at,
            ..
        } = program;
        let firmware = self.firmware.clone();
        let vector = match &firmware.booters.as_ref()?.generic {
            Some(loader) if base == GSP => {
                self.write_code(base, 0xfe00, loader.address, &loader.code);
                let sizes = words(&[
                    0,
                    *secure_at as u32,
                    *secure_at as u32,
                    (code.len() - secure_at) as u32,
                    0,
                ]);
                let head = words(&[0, 0, 0, 0, 0, 0, 0, 0, 4]);
                let descriptor = [
                    head,
                    quads([self.share(code)]),
                    sizes,
                    quads([self.share(data), data.len() as u64]),
                ];
                self.write_data(base, &descriptor.concat());
                self.write(base + 0x610, 5);
                loader.address
            }
            Some(_) => {
                self.write_code(base, 0, 0, &code[..*secure_at]);
                self.write_code(
                    base,
                    1 << 28 | *secure_at as u32,
                    *secure_at,
                    &code[*secure_at..],
                );
                self.write_data(base, data);
                0
            }
            None => {
                self.write(base + 0x600, 5);
                self.fetch(base, 0x614, *secure_at, code);
                self.fetch(base, 0x600, 0, data);
                let settings = [
                    program.signature_at as u32,
                    program.engine_mask,
                    program.ucode_id,
                    1,
                ];
                for (register, value) in [0x1210, 0x119c, 0x1198, 0x1180].into_iter().zip(settings)
                {
                    self.write(base + register, value);
                }
                *secure_at
            }
        };
        self.write(
            base + 0x104,
            vector as u32 + u32::from(self.off_by(Mistake::BootVector)) * 256,
        );
        self.write_mailboxes(base, argument);
        self.write(base + 0x100, 2);
        if self.mistake != Mistake::NoHaltWait {
            self.poll(base + 0x100, 0x10, 0x10)?;
        }
        (self.read(base + 0x40) == 0).then_some(())
    }
}
