// SPDX-License-Identifier: GPL-2.0

//! NVIDIA's signed falcon programs, and the checks that a driver has loaded one correctly.

use crate::{
    bytes::{digest, put, Fields},
    error::{demand, expect, expect_bytes, CheckResult},
    falcon::{self, Falcon, BLOCK, MEMORY},
    firmware::GenericLoader,
    memory::Memory,
};

/// A signed program: FWSEC from the ROM, or Booter from a firmware file.
#[derive(Clone, Default)]
pub(crate) struct Program {
    pub name: &'static str,
    /// The program's code, starting at virtual address 0.
    pub code: Vec<u8>,
    /// The offset in `code` at which the secure code begins.
    pub secure_at: usize,
    pub data: Vec<u8>,
    pub signatures: Vec<Vec<u8>>,
    /// The offset in `data` at which the driver must insert a signature.
    pub signature_at: usize,
    /// The index of the signature that matches `fuse_version`.
    pub signature: usize,
    pub fuse_version: u32,
    pub engine_mask: u32,
    pub ucode_id: u32,
}

impl GenericLoader {
    pub fn check_in(&self, falcon: &Falcon) -> CheckResult {
        falcon.check_code("the generic bootloader", self.address, &self.code, false)
    }
}

impl Program {
    /// Returns whether the program's offsets are consistent and the program fits in a falcon.
    pub fn is_sound(&self) -> bool {
        let signed = self.signatures.get(self.signature);
        self.code.len() <= MEMORY
            && self.data.len() <= MEMORY
            && self.secure_at < self.code.len()
            && self.secure_at % BLOCK == 0
            && self.fuse_version < 16
            && signed.map_or(self.signatures.is_empty(), |signature| {
                self.data.part(self.signature_at, signature.len()).is_some()
            })
    }

    /// Returns the fuse register that revokes old versions of this program.
    pub fn fuse_register(&self) -> Option<u32> {
        let first = if self.engine_mask & 1 != 0 {
            0x82_4140
        } else {
            0x82_41c0
        };
        (1..=16)
            .contains(&self.ucode_id)
            .then(|| first + 4 * (self.ucode_id - 1))
    }

    /// Returns whether the falcon holds this program's secure code.
    pub fn is_in(&self, falcon: &Falcon) -> bool {
        let secure = &self.code[self.secure_at..];
        !falcon.fetched_in_replay
            && falcon
                .check_code(self.name, self.secure_at, secure, true)
                .is_ok()
    }

    /// Checks code that the driver wrote word by word. The falcon runs all of that code.
    pub fn check_written(&self, falcon: &Falcon) -> CheckResult {
        falcon.check_code(self.name, 0, &self.code[..self.secure_at], false)?;
        falcon.check_code(
            self.name,
            self.secure_at,
            &self.code[self.secure_at..],
            true,
        )?;
        self.check_vector(falcon, 0)
    }

    /// Checks code that the falcon fetched by DMA. The boot ROM runs only the secure part.
    pub fn check_fetched(&self, falcon: &Falcon) -> CheckResult {
        falcon.check_code(
            self.name,
            self.secure_at,
            &self.code[self.secure_at..],
            true,
        )?;
        for (what, register, wanted) in [
            (
                "signature offset",
                falcon::BROM_SIGNATURE,
                self.signature_at as u32,
            ),
            ("engine mask", falcon::BROM_ENGINES, self.engine_mask),
            ("ucode id", falcon::BROM_UCODE, self.ucode_id),
            ("signature algorithm", falcon::BROM_ALGORITHM, 1),
        ] {
            expect(
                &format!("the boot ROM's {what} for {}", self.name),
                falcon.get(register),
                wanted,
            )?;
        }
        self.check_vector(falcon, self.secure_at)
    }

    fn check_vector(&self, falcon: &Falcon, wanted: usize) -> CheckResult {
        let vector = falcon.written(falcon::BOOT_VECTOR, "boot vector")? as usize;
        expect(&format!("the boot vector of {}", self.name), vector, wanted)
    }

    /// Acts as the generic bootloader: checks the program's code in system memory, and returns the
    /// program's data.
    pub fn fetch_through(
        &self,
        loader: &GenericLoader,
        falcon: &Falcon,
        memory: &Memory,
    ) -> CheckResult<Vec<u8>> {
        loader.check_in(falcon)?;
        self.check_vector(falcon, loader.address)?;
        demand!(
            falcon.lowest_code() >= self.code.len(),
            "the generic bootloader must be at the top of IMEM, but lies where it will load {}",
            self.name
        );
        let descriptor = falcon.data();
        let field = |what, at, wanted| {
            expect(
                &format!("the {what} in the generic bootloader's descriptor"),
                descriptor.size(at),
                wanted,
            )
        };
        field("DMA index", 32, 4)?;
        field("non-secure code offset", 44, 0)?;
        field("non-secure code size", 48, self.secure_at)?;
        field("secure code offset", 52, self.secure_at)?;
        field("secure code size", 56, self.code.len() - self.secure_at)?;
        field("entry point", 60, 0)?;
        if descriptor.size(72) != self.data.len().next_multiple_of(BLOCK) {
            field("data size", 72, self.data.len())?;
        }
        demand!(
            !falcon.dma_reads_vram(4)?,
            "the generic bootloader's DMA reads from VRAM instead of system memory"
        );
        let (code, data) = (descriptor.quad(36), descriptor.quad(64));
        demand!(
            (code | data) % BLOCK as u64 == 0,
            "{}'s code at {code:#x} and data at {data:#x} must be aligned to 256 bytes",
            self.name
        );
        let what = format!("{}'s code", self.name);
        expect_bytes(
            &what,
            &memory.read(&what, code, self.code.len())?,
            &self.code,
        )?;
        memory.read(&format!("{}'s data", self.name), data, self.data.len())
    }

    /// Checks that `found` equals `patched` with the right signature inserted, and returns the
    /// program's hash.
    pub fn check_data(&self, found: &[u8], mut patched: Vec<u8>) -> CheckResult<String> {
        let (name, found) = (self.name, &found[..patched.len()]);
        if let Some(wanted) = self.signatures.get(self.signature) {
            let given = &found[self.signature_at..][..wanted.len()];
            if given != wanted {
                let given = match self.signatures.iter().position(|other| other == given) {
                    Some(index) => format!("signature {index}"),
                    None => "none of its signatures".into(),
                };
                return Err(format!(
                    "wrong signature: {name} carries {given}, but fuse version {} needs signature {}",
                    self.fuse_version, self.signature
                ));
            }
            put(&mut patched, self.signature_at, wanted);
        }
        expect_bytes(&format!("{name}'s data"), found, &patched)?;
        Ok(digest(&[&self.code, found]))
    }
}
