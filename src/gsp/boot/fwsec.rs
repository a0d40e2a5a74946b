// SPDX-License-Identifier: GPL-2.0

//! FWSEC, the program in the VBIOS that makes WPR2 and later hands the board back to the VBIOS.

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

/// FWSEC as it is in the flash, with the signature that suits the fuses.
pub(super) struct Fwsec {
    layout: fwsec::Fwsec,
    image: KVVec<u8>,
}

/// FWSEC, made ready to run one command.
pub(super) struct Job {
    ucode: Ucode,
    /// What `ucode` fetches, if that is the generic bootloader.
    payload: Option<Buffer>,
}

impl Fwsec {
    /// Reads it from the flash, and little else.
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

    /// Prepares `command`. `loader` is the generic bootloader's file, on a chip that has one.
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
    /// Runs it to its end, which it may reach without success. `name` is for errors.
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
