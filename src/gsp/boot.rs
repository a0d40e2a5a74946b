// SPDX-License-Identifier: GPL-2.0

//! Boots the GSP's firmware, and cleans up after the firmware has been unloaded.

pub(crate) mod sequencer;

mod board;
mod booter;
mod files;
mod fsp;
mod fwsec;
mod image;
mod layout;
mod pages;
mod reset;
mod times;

pub(crate) use files::Declaration;
pub(crate) use times::Times;

use kernel::{firmware::Firmware, prelude::*, time::Delta};

use crate::{
    abi::{arguments, early, raw, PAGE},
    falcon::{self, fsp::BootFailure, Falcon, MailboxCode, Riscv},
    firmware::bootloader::Bootloader,
    gpu::{
        chip::{Boot, Libos},
        fail, is_denied, memory,
        reset::{FirstStep, Reset},
        split, timer, Gpu,
    },
    gsp::rpc::Queue,
    sys::{dma::Buffer, parallel, pci::DeviceLocked},
};
use board::Occupancy;
use files::Name;
use image::Image;
use layout::Heap;
use sequencer::Resume;

/// How long the firmware may take from its start to its INIT_DONE event. It has been seen to take
/// 1.4 s.
const INIT_TIMEOUT: Delta = Delta::from_secs(20);
/// The bit that the firmware sets in mailbox 0 when it has stopped in response to an unload.
const SUSPENDED: u32 = 0x8000_0000;
/// The maximum number of times that a boot is retried lower in VRAM to avoid faulty memory.
const MAX_RETRIES: u32 = 3;

/// The DMA addresses of the two structures through which the firmware finds all its other inputs.
#[derive(Clone, Copy)]
struct BootAddresses {
    wpr_meta: u64,
    libos: u64,
}

/// A way to start the GSP: through Booter (Turing to Ada) or through FSP (Hopper and later).
trait Method: Send {
    /// Waits for the board's boot firmware, which runs after every reset, and checks its result.
    fn wait_until_ready(&mut self, gpu: &Gpu) -> Result;

    /// Takes FSP's boot failure, if that is what made [`Self::wait_until_ready`] fail.
    fn take_fsp_failure(&mut self) -> Option<BootFailure> {
        None
    }

    /// Does the slow, read-only preparation on an idle GPU, such as reading the flash. This runs in
    /// parallel with the loading of the firmware image.
    fn prepare_read_only(&mut self, _gpu: &Gpu, _times: &Times) -> Result {
        Ok(())
    }

    /// Writes the VRAM layout to `meta`, and prepares everything that [`Self::start`] needs. Each
    /// `retry` places the firmware lower in VRAM.
    fn prepare(
        &mut self,
        gpu: &Gpu,
        times: &Times,
        meta: &mut raw::gsp_wpr_meta,
        retry: u32,
    ) -> Result;

    /// Creates WPR2, the protected region of VRAM, and starts the firmware in it.
    fn start(&mut self, gpu: &Gpu, times: &Times, handover: BootAddresses) -> Result;

    /// Removes WPR2. The firmware must already have been told to unload.
    fn tear_down(&self, gpu: &Gpu) -> Result;
}

fn heap_of(gpu: &Gpu) -> Heap {
    match gpu.family().libos {
        Libos::V2 => Heap::LIBOS2,
        Libos::V3 => Heap::LIBOS3,
        Libos::V3Large => Heap::LIBOS3_HOPPER,
    }
}

fn refuse_layout(gpu: &Gpu, cause: layout::Error) -> Error {
    match cause {
        layout::Error::NoRoomLower => fail!(gpu, EIO, "{cause}; the board needs repair"),
        _ => fail!(gpu, EINVAL, "{cause}"),
    }
}

/// The DMA buffers that are needed only during a boot. They may be freed once the firmware is
/// running, or once DMA has been stopped.
pub(super) struct Payload {
    _image: Image,
    _bootloader: Buffer,
}

/// The files and DMA buffers that every boot of one GPU reuses. They may be freed only after DMA
/// has been stopped.
pub(super) struct Bootstrap {
    method: KBox<dyn Method>,
    bootloader: Firmware,
    app_version: u32,
    flush_page: Buffer,
    wpr_meta: Buffer,
    libos: Buffer,
    rm_arguments: Buffer,
    /// How many times faulty VRAM has forced the firmware to a lower address. Later boots start at
    /// that lower address.
    retry: u32,
}

impl Bootstrap {
    /// Loads and validates all of the chip's firmware files except the large GSP image.
    #[inline(never)]
    pub(super) fn new(gpu: &Gpu) -> Result<Self> {
        let page = || Buffer::zeroed(&gpu.pci, PAGE);
        let bootloader = Name::Bootloader.load(gpu)?;
        let app_version = Bootloader::parse(bootloader.data())
            .map_err(|cause| Name::Bootloader.refuse(gpu, cause))?
            .app_version;
        Ok(Self {
            method: match gpu.family().boot {
                Boot::Booter(chip) => booter::BooterMethod::load(gpu, chip)?,
                Boot::Fsp(chip) => fsp::FspMethod::load(gpu, chip)?,
            },
            bootloader,
            app_version,
            flush_page: page()?,
            wpr_meta: page()?,
            libos: page()?,
            rm_arguments: page()?,
            retry: 0,
        })
    }

    /// Returns the values that the sequencer needs to restart the GSP. They are the same for every
    /// boot.
    pub(super) fn resume(&self) -> Resume {
        Resume {
            arguments: self.libos.address(),
            app_version: self.app_version,
        }
    }

    /// Prepares a boot, including every step that can fail because of a bad firmware file or VBIOS.
    ///
    /// If an earlier firmware still occupies the GPU, this resets the GPU and passes the outcome to
    /// `report`. That happens only after every file has been validated.
    #[inline(never)]
    pub(super) fn prepare(
        &mut self,
        gpu: &Gpu,
        times: &Times,
        crash_queue: Option<&Buffer>,
        locked: &DeviceLocked<'_>,
        report: &dyn Fn(Reset),
    ) -> Result<Payload> {
        let bootloader = Bootloader::parse(self.bootloader.data())
            .map_err(|cause| Name::Bootloader.refuse(gpu, cause))?;
        let copy = Buffer::holding(&gpu.pci, bootloader.image)?;
        let mut meta = arguments::wpr_meta(&bootloader, &copy)?;
        if let Some(queue) = crash_queue {
            arguments::set_crash_queue(&mut meta, queue)?;
        }

        let method = &mut *self.method;
        let (found, image) = parallel::join(
            || board::inspect(gpu, times, method),
            || times.step("image", || Image::load(gpu)),
        );
        let image = image?;
        image.describe(&mut meta)?;
        if found? == Occupancy::InUse {
            board::reclaim(gpu, times, method, locked, report)?;
        }

        if self.retry > 0 {
            meta.flags = raw::GSP_WPR_META_HAS_MARGIN.try_into()?;
        }
        times
            .step("prepare", || {
                method.prepare(gpu, times, &mut meta, self.retry)
            })
            .inspect_err(|_| self.retry = 0)?;
        self.wpr_meta.write(0, meta.as_bytes())?;
        Ok(Payload {
            _image: image,
            _bootloader: copy,
        })
    }

    /// Resets the GPU, as [`reset::reset`] describes.
    pub(super) fn reset(
        &mut self,
        gpu: &Gpu,
        first: FirstStep,
        locked: &DeviceLocked<'_>,
        report: &dyn Fn(Reset),
    ) -> Result<Reset> {
        reset::reset(gpu, &mut *self.method, first, locked, report)
    }

    /// Returns whether the firmware has been moved lower in VRAM to avoid faulty memory.
    pub(super) fn avoids_bad_vram(&self) -> bool {
        self.retry > 0
    }

    /// Takes FSP's boot failure, if that is what made [`Self::prepare`] fail.
    pub(super) fn take_fsp_failure(&mut self) -> Option<BootFailure> {
        self.method.take_fsp_failure()
    }

    /// Makes the next boot place the firmware lower in VRAM, after a boot that hit faulty memory.
    ///
    /// Returns false if all retries are used up. The GPU's error message then advises a repair, and
    /// the next boot starts at the top of VRAM again.
    pub(super) fn move_lower(&mut self, gpu: &Gpu) -> bool {
        self.retry = (self.retry + 1) % (MAX_RETRIES + 1);
        match self.retry {
            0 => gpu.add_advice(format_args!(
                "VRAM has errors at every address tried for the firmware; the board needs repair"
            )),
            retry => dev_notice!(
                gpu.dev(),
                "booting again lower in VRAM, try {} of {}\n",
                retry,
                MAX_RETRIES
            ),
        }
        self.retry > 0
    }

    /// Starts the firmware, and waits until it has initialised. `logs` yields the name and the
    /// buffer of each of the firmware's logs.
    #[inline(never)]
    pub(super) fn start<'a>(
        &mut self,
        gpu: &Gpu,
        times: &Times,
        queue: &mut Queue,
        logs: impl Iterator<Item = (&'static str, &'a Buffer)>,
        _payload: &Payload,
    ) -> Result {
        let handover = BootAddresses {
            wpr_meta: self.wpr_meta.address(),
            libos: self.libos.address(),
        };
        let rm_arguments = queue.restart()?;
        self.rm_arguments.write(0, rm_arguments.as_bytes())?;
        let logs = logs.map(|(name, buffer)| arguments::libos_region(name, buffer));
        let last = arguments::libos_region("RMARGS", &self.rm_arguments);
        for (index, region) in Iterator::chain(logs, [last]).enumerate() {
            let region = region?;
            self.libos
                .write(index * size_of_val(&region), region.as_bytes())?;
        }

        gpu.pci.evict_framebuffer()?;
        gpu.pci.allow_dma();
        memory::set_flush_page(gpu, self.flush_page.address());
        let timer_offset = timer::synchronize(gpu)?;
        queue.post(
            raw::GSP_FN_SET_SYSTEM_INFO,
            early::system_info(gpu, timer_offset)?.as_bytes(),
        )?;
        queue.post(raw::GSP_FN_SET_REGISTRY, &early::registry()?)?;
        self.method.start(gpu, times, handover)?;

        let gsp = Falcon::gsp(gpu);
        gsp.set_app_version(self.app_version);
        // A fast firmware may already have stopped again, to wait for the host to run its sequencer
        // program.
        if gsp.riscv()? != Riscv::Active && !queue.has_message() {
            let mailbox = MailboxCode(gsp.mailbox0()?);
            return Err(fail!(
                gpu,
                EIO,
                "the GSP has halted or never started: mailbox {mailbox:#x}"
            ));
        }
        match times.step("init", || queue.wait_for_init(INIT_TIMEOUT))? {
            raw::GSP_RESULT_OK => Ok(()),
            status @ raw::RM_ERR_INSUFFICIENT_POWER => Err(fail!(
                gpu,
                EIO,
                "a power cable of the GPU is not connected (INIT_DONE reports status \
                 {status:#x}); switch the machine off, and connect every power cable"
            )),
            status => Err(fail!(
                gpu,
                EIO,
                "the firmware failed to initialise: INIT_DONE reports status {status:#x}"
            )),
        }
    }

    /// Waits for the firmware to stop, after it has replied to the unload command.
    pub(super) fn wait_for_suspend(&self, gpu: &Gpu) -> Result {
        // The mailbox initially held the low half of this address, which may also have the
        // `SUSPENDED` bit set.
        let (argument, _) = split(self.libos.address());
        gpu.wait_for("the GSP to stop after its unload", falcon::TIMEOUT, || {
            let mailbox = Falcon::gsp(gpu).mailbox0()?;
            let written = mailbox != argument && !is_denied(mailbox);
            Ok(mailbox == SUSPENDED || (written && mailbox & SUSPENDED != 0))
        })
    }

    /// Removes WPR2 after an unload, and checks that it is gone.
    pub(super) fn tear_down(&self, gpu: &Gpu) -> Result {
        self.method.tear_down(gpu)?;
        if !gpu.poll(Delta::from_millis(100), || Ok(!memory::wpr2_is_up(gpu)?))? {
            return Err(fail!(gpu, EIO, "WPR2 is still up after the unload"));
        }
        // The flush page is cleared last, because a retry of the steps above would need it.
        memory::set_flush_page(gpu, 0);
        Ok(())
    }
}
