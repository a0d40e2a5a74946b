// SPDX-License-Identifier: GPL-2.0

//! Starting and stopping the GSP from Hopper on: FSP starts the FMC, which does the rest.

use kernel::{prelude::*, time::Delta};

use super::{
    files::Name,
    heap_of,
    layout::{FspInputs, FspSizes, FRTS_SIZE},
    refuse_layout, Handover, Method, Times,
};
use crate::{
    abi::{arguments, raw, PAGE},
    falcon::{self, fsp::BootFailure, Code, Falcon, Riscv},
    firmware::fmc::Fmc,
    gpu::{chip::FspBoot, fail, is_denied, memory, split, Gpu, UNSUPPORTED},
    sys::dma::Buffer,
};

/// FSP's status once it has finished booting.
pub(super) const FSP_READY: u32 = 0xff;
/// Training HBM alone can take three seconds, and boards with much VRAM need over four in all.
const READY_TIMEOUT: Delta = Delta::from_secs(10);
/// The FMC scrubs and fills WPR2 within this.
const FMC_TIMEOUT: Delta = Delta::from_secs(15);

pub(super) struct FspMethod {
    chip: FspBoot,
    message: KBox<raw::fsp_cot>,
    params: Buffer,
    failure: Option<BootFailure>,
    _image: Buffer,
}

impl FspMethod {
    /// Loads and checks the FMC.
    pub(super) fn load(gpu: &Gpu, chip: FspBoot) -> Result<KBox<dyn Method>> {
        let file = Name::Fmc.load(gpu)?;
        let fmc = Fmc::parse(file.data()).map_err(|cause| Name::Fmc.refuse(gpu, cause))?;
        let image = Buffer::holding(&gpu.pci, fmc.image)?;
        let params = Buffer::zeroed(&gpu.pci, PAGE)?;
        let mut message = arguments::chain_of_trust(chip.trust_version, &fmc)?;
        message.fmc_address = image.address();
        message.fmc_params_address = params.address();
        Ok(KBox::new(
            Self {
                chip,
                message,
                params,
                failure: None,
                _image: image,
            },
            GFP_KERNEL,
        )?)
    }

    /// Waits for FSP's own boot, and says how that has failed.
    fn wait_for_fsp(&self, gpu: &Gpu) -> Result<Option<BootFailure>> {
        let status = || gpu.read_at(self.chip.ready_register);
        if !gpu.poll(READY_TIMEOUT, || Ok(status()? == FSP_READY))? {
            return Ok(Some(BootFailure::Unfinished {
                ms: READY_TIMEOUT.as_millis(),
                status: status()?,
                progress: falcon::fsp::progress(gpu)?,
            }));
        }
        match self.chip.checks_fuses {
            true => falcon::fsp::fuse_failure(gpu),
            false => Ok(None),
        }
    }

    /// Whether the FMC has let the host in. An error is the FMC's.
    fn fmc_is_done(&self, gpu: &Gpu) -> Result<bool> {
        let gsp = Falcon::gsp(gpu);
        // Read first: an FMC that fails may lift the lockdown after it has left its code.
        let locked_down = gsp.is_locked_down()?;
        match gsp.mailbox0()? {
            0 => Ok(!locked_down),
            // The FMC has not yet taken its argument.
            low if (low, gsp.mailbox1()?) == split(self.params.address()) => Ok(false),
            // It took its argument between our two reads.
            low if low != gsp.mailbox0()? => Ok(false),
            code => Err(fail!(
                gpu,
                EIO,
                "the FMC failed to start the GSP: error {:#x}",
                Code(code)
            )),
        }
    }
}

impl Method for FspMethod {
    fn wait_until_ready(&mut self, gpu: &Gpu) -> Result {
        self.failure = self.wait_for_fsp(gpu)?;
        if let Some(failure) = self.failure {
            return Err(fail!(gpu, failure.errno(), "{failure}"));
        }

        // FSP sets this as it boots.
        let (register, modes) = self.chip.confidential;
        match gpu.read_at(register)? {
            value if is_denied(value) || value & modes == 0 => Ok(()),
            value => Err(fail!(
                gpu,
                EOPNOTSUPP,
                "{UNSUPPORTED}: confidential computing is on ({register:#x} reads {value:#x}); \
                 turn it off with NVIDIA's gpu-admin-tools"
            )),
        }
    }

    fn take_fsp_failure(&mut self) -> Option<BootFailure> {
        self.failure.take()
    }

    fn prepare(
        &mut self,
        gpu: &Gpu,
        _times: &Times,
        meta: &mut raw::gsp_wpr_meta,
        retry: u32,
    ) -> Result {
        let sizes = FspSizes::new(&FspInputs {
            vram: memory::vram_size(gpu)?,
            heap: heap_of(gpu),
            non_wpr_heap_size: self.chip.non_wpr_heap_size,
            pmu_reserved_size: self.chip.pmu_reserved_size.into(),
            bootloader_size: meta.bootloader_size,
            image_size: meta.image_size,
            retry,
        })
        .map_err(|cause| refuse_layout(gpu, cause))?;

        meta.vga_workspace_size = sizes.vga_workspace;
        meta.heap_size = sizes.heap;
        meta.frts_size = FRTS_SIZE;
        meta.non_wpr_heap_size = self.chip.non_wpr_heap_size;
        meta.pmu_reserved_size = self.chip.pmu_reserved_size;
        self.message.frts_vram_offset = sizes.frts_offset;
        self.message.frts_vram_size = FRTS_SIZE.try_into()?;
        Ok(())
    }

    fn start(&mut self, gpu: &Gpu, times: &Times, handover: Handover) -> Result {
        let params = arguments::fmc_params(handover.wpr_meta, handover.libos)?;
        self.params.write(0, params.as_bytes())?;
        times.step("fsp", || {
            falcon::fsp::send_chain_of_trust(gpu, self.message.as_bytes())
        })?;
        times.step("fmc", || {
            gpu.wait_for("FSP to release the GSP", FMC_TIMEOUT, || {
                Falcon::gsp(gpu).is_released()
            })?;
            gpu.wait_for("the FMC to end the GSP's lockdown", FMC_TIMEOUT, || {
                self.fmc_is_done(gpu)
            })
        })
    }

    fn tear_down(&self, gpu: &Gpu) -> Result {
        // The firmware takes WPR2 down by itself.
        gpu.wait_for("the GSP to halt after its unload", falcon::TIMEOUT, || {
            Ok(Falcon::gsp(gpu).riscv()? == Riscv::Halted)
        })
    }
}
