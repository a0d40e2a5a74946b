// SPDX-License-Identifier: GPL-2.0

//! Starts and stops the GSP on Turing to Ada. FWSEC, a program from the VBIOS, creates the
//! protected region of VRAM (WPR2). NVIDIA's Booter program then loads the firmware into that
//! region.

use kernel::{firmware::Firmware, prelude::*, time::Delta};

use super::{
    files::Name,
    fwsec::{Fwsec, Job},
    heap_of,
    layout::{Inputs, Layout, Region, FRTS_SIZE},
    refuse_layout, BootAddresses, Method, Times,
};
use crate::{
    abi::raw,
    falcon::{self, loader::Ucode, Falcon, MailboxCode},
    firmware::{booter::Booter, fwsec::Command, gen_bootloader::GenBootloader, program::Transfer},
    gpu::{
        chip::{BooterBoot, Falcons},
        fail, memory, regs,
        rom::Rom,
        Gpu,
    },
};

/// How long the board's boot firmware may take to halt after it has reported completion.
const BOARD_HALT_TIMEOUT: Delta = Delta::from_secs(2);
/// The mailbox argument that asks Booter for a normal unload, which saves no state.
const PLAIN_UNLOAD: u64 = 0xff_0000_00ff;

/// The falcon programs for one boot and for the matching unload. They are all prepared before the
/// boot, so that the unload cannot fail for lack of memory.
struct Programs {
    frts: Option<(Job, Region)>,
    load: Ucode,
    sb: Job,
    unload: Ucode,
}

pub(super) struct BooterMethod {
    chip: BooterBoot,
    transfer: Transfer,
    load_file: Firmware,
    unload_file: Firmware,
    loader_file: Option<Firmware>,
    /// FWSEC is read only once and kept, because the flash is slow.
    fwsec: Option<Fwsec>,
    programs: Option<Programs>,
}

impl BooterMethod {
    /// Loads and validates the Booter files, and the generic bootloader if the chip needs it.
    pub(super) fn load(gpu: &Gpu, chip: BooterBoot) -> Result<KBox<dyn Method>> {
        let transfer = match gpu.family().falcons {
            Falcons::Turing => Transfer::Pio,
            Falcons::Ampere => Transfer::Dma,
        };
        let booter = |name: Name| {
            let file = name.load(gpu)?;
            Booter::parse(file.data(), transfer).map_err(|cause| name.refuse(gpu, cause))?;
            Ok::<_, Error>(file)
        };
        let loader = |name: Name| {
            let file = name.load(gpu)?;
            GenBootloader::parse(file.data()).map_err(|cause| name.refuse(gpu, cause))?;
            Ok::<_, Error>(file)
        };
        let method = Self {
            chip,
            transfer,
            load_file: booter(Name::BooterLoad)?,
            unload_file: booter(Name::BooterUnload)?,
            loader_file: (transfer == Transfer::Pio)
                .then(|| loader(Name::GenBootloader))
                .transpose()?,
            fwsec: None,
            programs: None,
        };
        Ok(KBox::new(method, GFP_KERNEL)?)
    }

    #[inline(never)]
    fn lay_out(&self, gpu: &Gpu, meta: &mut raw::gsp_wpr_meta, retry: u32) -> Result<Region> {
        let vram = memory::vram_size(gpu)?;
        let layout = Layout::new(&Inputs {
            vram,
            vga_workspace: memory::vga_workspace(gpu, &self.chip)?,
            lock: memory::vbios_lock(gpu, &self.chip)?,
            frts_size: if self.chip.has_frts { FRTS_SIZE } else { 0 },
            heap: heap_of(gpu),
            scrubbed: self.chip.scrubbed,
            bootloader_size: meta.bootloader_size,
            image_size: meta.image_size,
            retry,
        })
        .map_err(|cause| refuse_layout(gpu, cause))?;

        let parts = |region: Region| (region.start, region.size);
        meta.vram_size = vram;
        (meta.vga_workspace_offset, meta.vga_workspace_size) = parts(layout.vga_workspace);
        (meta.wpr_start, meta.wpr_end) = (layout.wpr2.start, layout.wpr2.end());
        (meta.frts_offset, meta.frts_size) = parts(layout.frts);
        meta.bootloader_offset = layout.bootloader.start;
        meta.image_offset = layout.image.start;
        (meta.heap_offset, meta.heap_size) = parts(layout.heap);
        (meta.non_wpr_heap_offset, meta.non_wpr_heap_size) = parts(layout.non_wpr_heap);
        meta.reserved_start = layout.non_wpr_heap.start;
        Ok(layout.frts)
    }

    #[inline(never)]
    fn sign(&self, gpu: &Gpu, name: Name, file: &Firmware) -> Result<Ucode> {
        let refuse = |cause| name.refuse(gpu, cause);
        let booter = Booter::parse(file.data(), self.transfer).map_err(refuse)?;
        let fuse = booter
            .fuse()
            .map_or(Ok(0), |fuse| gpu.read_number("fuses", fuse.register()))?;
        let mut image = KVVec::zeroed(booter.image_len(), GFP_KERNEL)?;
        let program = booter.build(fuse, &mut image).map_err(refuse)?;
        Ucode::new(gpu, program, &image)
    }

    fn read_flash(&mut self, gpu: &Gpu, times: &Times) -> Result {
        if self.fwsec.is_none() {
            self.fwsec = Some(times.step("rom", || Fwsec::read(gpu, &self.chip, self.transfer))?);
        }
        Ok(())
    }

    fn programs(&self) -> Result<&Programs> {
        self.programs.as_ref().ok_or(EINVAL)
    }
}

impl Method for BooterMethod {
    fn wait_until_ready(&mut self, gpu: &Gpu) -> Result {
        gpu.wait_for(
            "the board's boot firmware (GFW) to finish",
            falcon::TIMEOUT,
            || board_is_ready(gpu),
        )
    }

    fn prepare_read_only(&mut self, gpu: &Gpu, times: &Times) -> Result {
        // The board's boot firmware runs on the GSP's falcon, which the boot is about to reset.
        let gsp = Falcon::gsp(gpu);
        let what = "the board's boot firmware (GFW) to halt";
        gpu.wait_for(what, BOARD_HALT_TIMEOUT, || gsp.is_halted())?;
        if !gsp.has_riscv()? {
            let cause = "the GSP has no RISC-V core, so this board cannot run the firmware";
            return Err(fail!(gpu, ENODEV, "{cause}"));
        }
        if Rom::is_guarded(gpu, &self.chip)? {
            return Ok(());
        }
        self.read_flash(gpu, times)
    }

    fn prepare(
        &mut self,
        gpu: &Gpu,
        times: &Times,
        meta: &mut raw::gsp_wpr_meta,
        retry: u32,
    ) -> Result {
        let frts = self.lay_out(gpu, meta, retry)?;
        self.read_flash(gpu, times)?;
        let fwsec = self.fwsec.as_ref().ok_or(EINVAL)?;
        let loader = self.loader_file.as_ref().map(Firmware::data);
        let make_frts = Command::Frts {
            address: frts.start,
            size: frts.size,
        };
        self.programs = Some(Programs {
            frts: match self.chip.has_frts {
                true => Some((fwsec.job(gpu, make_frts, loader)?, frts)),
                false => None,
            },
            load: self.sign(gpu, Name::BooterLoad, &self.load_file)?,
            sb: fwsec.job(gpu, Command::Sb, loader)?,
            unload: self.sign(gpu, Name::BooterUnload, &self.unload_file)?,
        });
        Ok(())
    }

    fn start(&mut self, gpu: &Gpu, times: &Times, handover: BootAddresses) -> Result {
        let programs = self.programs()?;
        if let Some((job, region)) = &programs.frts {
            times.step("fwsec", || make_frts(gpu, job, *region))?;
        }
        times.step("booter", || {
            Falcon::gsp(gpu).reset_into_riscv(handover.libos)?;
            run_booter(gpu, &programs.load, "Booter load", handover.wpr_meta)
        })
    }

    fn tear_down(&self, gpu: &Gpu) -> Result {
        let programs = self.programs()?;
        // WPR2 must be removed even if FWSEC fails to restore the VBIOS's programs.
        let restored = restore_vbios(gpu, &programs.sb);
        if memory::wpr2_is_up(gpu)? {
            run_booter(gpu, &programs.unload, "Booter unload", PLAIN_UNLOAD)?;
        }
        restored
    }
}

fn board_is_ready(gpu: &Gpu) -> Result<bool> {
    Ok(gpu.read::<regs::BOARD_PROGRESS_ACCESS>()?.host_reads()
        && *gpu.read::<regs::BOARD_PROGRESS>()?.progress() == 0xff)
}

fn make_frts(gpu: &Gpu, job: &Job, region: Region) -> Result {
    job.run(gpu, "FWSEC-FRTS")?;
    let (error, mailbox) = (
        *gpu.read::<regs::FRTS_RESULT>()?.error(),
        Falcon::gsp(gpu).mailbox0()?,
    );
    if error != 0 || mailbox != 0 {
        return Err(fail!(
            gpu,
            EIO,
            "FWSEC-FRTS failed: error {error:#x}, mailbox {mailbox:#x}"
        ));
    }
    if !memory::wpr2_is_up(gpu)? {
        return Err(fail!(gpu, EIO, "FWSEC-FRTS did not make WPR2"));
    }
    match (memory::wpr2_start(gpu)?, region.start) {
        (found, asked) if found == asked => Ok(()),
        (found, asked) => Err(fail!(
            gpu,
            EIO,
            "FWSEC-FRTS put WPR2 at {found:#x}, not {asked:#x}"
        )),
    }
}

fn restore_vbios(gpu: &Gpu, job: &Job) -> Result {
    job.run(gpu, "FWSEC-SB")?;
    let (error, mailbox) = (
        *gpu.read::<regs::SB_RESULT>()?.error(),
        Falcon::gsp(gpu).mailbox0()?,
    );
    if error != 0 || mailbox != 0 || !board_is_ready(gpu)? {
        return Err(fail!(
            gpu,
            EIO,
            "FWSEC-SB failed: error {error:#x}, mailbox {mailbox:#x}"
        ));
    }
    Ok(())
}

fn run_booter(gpu: &Gpu, ucode: &Ucode, name: &str, argument: u64) -> Result {
    let sec2 = Falcon::sec2(gpu);
    sec2.load(ucode)?;
    sec2.set_mailboxes(argument);
    sec2.start()?;
    sec2.wait_for_halt(name)?;
    // Only mailbox 0 holds the result. Mailbox 1 may still hold half of the argument.
    match sec2.mailbox0()? {
        0 => Ok(()),
        code => Err(fail!(
            gpu,
            EIO,
            "{name} failed: mailbox {:#x}",
            MailboxCode(code)
        )),
    }
}
