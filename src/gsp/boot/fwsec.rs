// SPDX-License-Identifier: GPL-2.0

//! Reads and runs FWSEC, the program in the VBIOS that creates WPR2 at boot and restores the
//! VBIOS's own programs at unload.

use kernel::prelude::*;

use super::files::Name;
use crate::{
    falcon::{loader::Ucode, Falcon},
    firmware::{
        self,
        fwsec::{self, Command, Launch},
        gen_bootloader::{GenBootloader, DMA_CONTEXT},
        program::Transfer,
        vbios::{self, Vbios},
    },
    gpu::{chip::BooterBoot, fail, rom::Rom, Gpu},
    sys::dma::Buffer,
};

impl vbios::Rom for Rom<'_> {
    fn word(&mut self, offset: usize) -> u32 {
        Rom::word(self, offset)
    }
}

fn refuse(gpu: &Gpu, cause: firmware::Error) -> Error {
    let gone = gpu.check_present().err();
    gone.unwrap_or_else(|| fail!(gpu, EINVAL, "VBIOS: {cause}"))
}

/// FWSEC's image from the flash, with the signature that matches the chip's fuses.
pub(super) struct Fwsec {
    layout: fwsec::Fwsec,
    image: KVVec<u8>,
}

/// A copy of FWSEC in DMA memory, prepared to run one command.
pub(super) struct Job {
    ucode: Ucode,
    /// FWSEC's image, if `ucode` is the generic bootloader that fetches it.
    payload: Option<Buffer>,
}

impl Fwsec {
    /// Reads FWSEC from the flash, together with only the tables that lead to it.
    #[inline(never)]
    pub(super) fn read(gpu: &Gpu, chip: &BooterBoot, transfer: Transfer) -> Result<Self> {
        let mut rom = Rom::open(gpu, chip)?;
        let vbios = Vbios::open(&mut rom, transfer).map_err(|cause| refuse(gpu, cause))?;
        let fuse = vbios
            .fuse()
            .map_or(Ok(0), |fuse| gpu.read_number("fuses", fuse.register()))?;
        let mut image = KVVec::zeroed(vbios.image_len(), GFP_KERNEL)?;
        let layout = vbios
            .read_fwsec(fuse, &mut image)
            .map_err(|cause| refuse(gpu, cause))?;
        gpu.check_present()?;
        Ok(Self { layout, image })
    }

    /// Prepares a copy of FWSEC to run `command`. `loader` is the generic bootloader's file, on
    /// chips that need it.
    #[inline(never)]
    pub(super) fn job(&self, gpu: &Gpu, command: Command, loader: Option<&[u8]>) -> Result<Job> {
        let mut image = KVVec::new();
        image.extend_from_slice(&self.image, GFP_KERNEL)?;
        self.layout
            .patch(&mut image, command)
            .map_err(|cause| refuse(gpu, cause))?;

        let parts = match self.layout.launch {
            Launch::Direct(program) => {
                return Ok(Job {
                    ucode: Ucode::new(gpu, program, &image)?,
                    payload: None,
                })
            }
            Launch::Bootloader(parts) => parts,
        };
        let refuse = |cause| Name::GenBootloader.refuse(gpu, cause);
        let payload = Buffer::holding(&gpu.pci, &image)?;
        let loader = GenBootloader::parse(loader.ok_or(EINVAL)?).map_err(refuse)?;
        let mut image = KVVec::zeroed(loader.image_len(), GFP_KERNEL)?;
        let imem_size = Falcon::gsp(gpu).imem_size()?;
        let program = loader
            .build(&parts, payload.address(), imem_size, &mut image)
            .map_err(refuse)?;
        Ok(Job {
            ucode: Ucode::new(gpu, program, &image)?,
            payload: Some(payload),
        })
    }
}

impl Job {
    /// Runs FWSEC until it halts. The caller must check whether the command succeeded. `name`
    /// identifies the command in the timeout error.
    pub(super) fn run(&self, gpu: &Gpu, name: &str) -> Result {
        let gsp = Falcon::gsp(gpu);
        gsp.load(&self.ucode)?;
        if self.payload.is_some() {
            gsp.point_at_host(DMA_CONTEXT)?;
        }
        gsp.set_mailboxes(0);
        gsp.start()?;
        gsp.wait_for_halt(name)
    }
}
