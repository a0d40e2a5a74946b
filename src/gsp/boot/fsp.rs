// SPDX-License-Identifier: GPL-2.0

//! Starts and stops the GSP on Hopper and later. FSP, the GPU's security processor, starts NVIDIA's
//! FMC program, which then loads and starts the firmware.

use kernel::{prelude::*, time::Delta};

use super::{
    files::Name,
    heap_of,
    layout::{FspInputs, FspSizes, FRTS_SIZE},
    refuse_layout, BootAddresses, Method, Times,
};
use crate::{
    abi::{arguments, raw, PAGE},
    falcon::{self, fsp::BootFailure, Falcon, MailboxCode, Riscv},
    firmware::fmc::Fmc,
    gpu::{chip::FspBoot, fail, is_denied, memory, split, Gpu, UNSUPPORTED},
    sys::dma::Buffer,
};

/// FSP's status once it has finished booting.
pub(super) const FSP_READY: u32 = 0xff;
/// How long FSP may take to boot. Training the HBM memory alone can take three seconds, and boards
/// with much VRAM need more than four seconds in total.
const READY_TIMEOUT: Delta = Delta::from_secs(10);
/// How long the FMC may take to clear WPR2 and load the firmware into it.
const FMC_TIMEOUT: Delta = Delta::from_secs(15);

pub(super) struct FspMethod {
    chip: FspBoot,
    message: KBox<raw::fsp_cot>,
    params: Buffer,
    failure: Option<BootFailure>,
    _image: Buffer,
}

impl FspMethod {
    /// Loads and validates the FMC file.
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

    /// Waits for FSP to boot. Returns the failure if FSP times out or its fuse check fails.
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

    /// Returns whether the FMC has finished and given the host access to the GSP's registers. Fails
    /// if the FMC has reported an error.
    fn fmc_is_done(&self, gpu: &Gpu) -> Result<bool> {
        let gsp = Falcon::gsp(gpu);
        // Read this before the mailbox. A failing FMC may end the lockdown after it has written its
        // error code, and the opposite order could mistake that for success.
        let locked_down = gsp.is_locked_down()?;
        match gsp.mailbox0()? {
            0 => Ok(!locked_down),
            // The mailboxes still hold the FMC's argument, so the FMC has not read it yet.
            low if (low, gsp.mailbox1()?) == split(self.params.address()) => Ok(false),
            // The FMC consumed its argument between the reads of the two mailboxes.
            low if low != gsp.mailbox0()? => Ok(false),
            code => Err(fail!(
                gpu,
                EIO,
                "the FMC failed to start the GSP: error {:#x}",
                MailboxCode(code)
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

        // FSP writes the confidential computing mode to this register while it boots.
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

    fn start(&mut self, gpu: &Gpu, times: &Times, handover: BootAddresses) -> Result {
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
        // On these chips the firmware removes WPR2 itself.
        gpu.wait_for("the GSP to halt after its unload", falcon::TIMEOUT, || {
            Ok(Falcon::gsp(gpu).riscv()? == Riscv::Halted)
        })
    }
}
