// SPDX-License-Identifier: GPL-2.0

//! The table of mutants. Each one omits or breaks one step of the driver that the hardware needs.

pub struct Mutant {
    pub name: &'static str,
    /// The chip on which the mutant is run.
    pub chip: &'static str,
    /// The file to change, relative to `src`.
    pub file: &'static str,
    /// The expression to replace, which must occur exactly once in the file, ignoring white space.
    /// If it occurs more often, add enough of the surrounding code, and put the expression itself
    /// in backquotes.
    pub text: &'static str,
    /// The expression that runs instead.
    pub replacement: &'static str,
    /// The faults to give the GPU model, if the step matters only on a GPU with those faults.
    pub fault: Option<&'static str>,
}

type Text = &'static str;

impl Mutant {
    pub const fn new(name: Text, chip: Text, file: Text, text: Text, replacement: Text) -> Self {
        Self {
            name,
            chip,
            file,
            text,
            replacement,
            fault: None,
        }
    }

    /// Returns the trial that the start of the mutant's name selects, or "" for the usual trial.
    pub fn trial(&self) -> &str {
        let first_word = self.name.split('-').next();
        let is_trial = |word: &&str| ["wipe", "overwrite", "verify", "keep"].contains(word);
        first_word.filter(is_trial).unwrap_or_default()
    }

    const fn given(self, fault: Text) -> Self {
        let fault = Some(fault);
        Self { fault, ..self }
    }
}

/// Returns a mutant that omits an expression of type `()`.
const fn omit(name: Text, chip: Text, file: Text, text: Text) -> Mutant {
    Mutant::new(name, chip, file, text, "()")
}

/// Returns a mutant that replaces a fallible expression with `Ok(())`.
const fn skip(name: Text, chip: Text, file: Text, text: Text) -> Mutant {
    Mutant::new(name, chip, file, text, "Ok::<(), kernel::error::Error>(())")
}

/// These four are one chip for each way to load a falcon program. The TU102 is the fastest to test,
/// but its addresses are narrow, so `WIDE_PIO` covers the upper address bits.
const PIO: Text = "tu102";
const WIDE_PIO: Text = "ga100";
const DMA: Text = "ga102";
pub const FSP: Text = "gh100";
/// This chip has no scratch register that shows a reset.
const BLACKWELL: Text = "gb100";

const PCI_RESET: Text = "sys/pci/reset.rs";
const RESET: Text = "gsp/boot/reset.rs";
const HISTORY: Text = "gsp/diag/history.rs";
const FALCON: Text = "falcon.rs";
const LOADER: Text = "falcon/loader.rs";
const MAILBOX: Text = "falcon/fsp.rs";
const WIPE: Text = "gsp/wipe.rs";
const MARKERS: Text = "gsp/wipe/markers.rs";
const CLEARING: Text = "gsp/wipe/clearing.rs";
const OVERWRITE: Text = "gsp/wipe/overwrite.rs";
const VRAM: Text = "gsp/rm/vram.rs";
const BAR1: Text = "gpu/bar1.rs";
const BOOT: Text = "gsp/boot.rs";
const BOOTER: Text = "gsp/boot/booter.rs";
const FWSEC: Text = "gsp/boot/fwsec.rs";
const FMC: Text = "gsp/boot/fsp.rs";
const SEQUENCER: Text = "gsp/boot/sequencer.rs";
const RING: Text = "gsp/rpc/ring.rs";
const QUEUE: Text = "gsp/rpc/queue.rs";
const WAIT: Text = "gsp/rpc/wait.rs";
const CONTROLLER: Text = "gsp/supervisor/controller.rs";

#[rustfmt::skip]
pub const MUTANTS: &[Mutant] = &[
    // Resetting and starting a falcon.
    omit("reset-pulse", PIO, FALCON, "self.write(reset.with_asserted(asserted))"),
    omit("reset-delay", PIO, FALCON, "fsleep(RESET_PROPAGATION)"),
    Mutant::new("reset-ready-wait", DMA, FALCON, "self.gpu.poll(RESET_READY_TIMEOUT, ready)", "Ok(true)"),
    skip("scrub-wait-turing", PIO, FALCON, "self.wait(what, |dma: regs::DMA_CONTROL| *dma.scrubbing() == 0)"),
    skip("scrub-wait-ampere", DMA, FALCON, "self.wait(what, |state: regs::ENGINE_STATE| !state.scrubbing())"),
    omit("select-falcon", DMA, FALCON, "self.write(regs::CORE_SELECT::zeroed())"),
    skip("core-switch-wait", DMA, FALCON, "self.wait(\"to switch cores\", regs::CORE_SELECT::valid)"),
    omit("chip-id", PIO, FALCON, "self.write(regs::CHIP_ID::from(boot0.into_raw()))"),
    omit("select-riscv", DMA, FALCON, "self.write(select.with_valid(true).with_fetch(true))"),
    omit("physical-dma", PIO, FALCON, "self.write(interface.with_physical_without_channel(true))"),
    omit("dma-control", PIO, FALCON, "self.write(regs::DMA_CONTROL::zeroed())"),
    Mutant::new("start-alias", DMA, FALCON, "self.read::<regs::CPU_CONTROL>()?.use_alias()", "false"),
    Mutant::new("mailbox-high", WIDE_PIO, FALCON, "regs::MAILBOX1::from(`high`)", "0"),

    // Loading a program.
    omit("imem-tag", PIO, LOADER, "self.write(regs::IMEM_TAG::from(tag))"),
    Mutant::new("imem-secure", PIO, LOADER, "port.with_advance(true).with_secure(`secure`)", "false"),
    omit("boot-vector", PIO, LOADER, "self.write(regs::BOOT_VECTOR::from(ucode.program.boot_vector))"),
    skip("dma-context", DMA, LOADER, "self.point_at_host(LOADER_CONTEXT)"),
    omit("dma-base-high", DMA, LOADER, "self.write(regs::DMA_BASE_HIGH::from(high))"),
    skip("dma-room-wait", DMA, LOADER, "`room()`?; self.write(regs::DMA_DESTINATION"),
    skip("dma-idle-wait", DMA, LOADER, "self.wait(\"to fetch its program\", regs::DMA_COMMAND::idle)"),
    Mutant::new("dma-secure", DMA, LOADER, "command.with_imem(true).with_secure(`secure`)", "false"),
    omit("rom-signature", DMA, LOADER, "self.write(regs::BOOT_ROM_SIGNATURE::from(boot_rom.signature))"),
    omit("rom-engines", DMA, LOADER, "self.write(regs::BOOT_ROM_ENGINES::from(boot_rom.engine_mask))"),
    omit("rom-algorithm", DMA, LOADER, "self.write(regs::BOOT_ROM_ALGORITHM::zeroed().with_const_algorithm::<1>())"),

    // Steps of every boot.
    omit("bus-master", FSP, BOOT, "gpu.pci.allow_dma()"),
    omit("flush-page", FSP, BOOT, "memory::set_flush_page(gpu, self.flush_page.address())"),
    omit("flush-page-high", FSP, "gpu/memory.rs", "gpu.write_at(register, high)"),
    omit("flush-page-high-ampere", WIDE_PIO, "gpu/memory.rs", "gpu.write_at(register, high)"),
    Mutant::new("set-time", PIO, BOOT, "timer::synchronize(gpu)", "Ok::<u64, kernel::error::Error>(0)"),
    skip("registry", FSP, BOOT, "queue.post(raw::GSP_FN_SET_REGISTRY, &early::registry()?)"),
    omit("app-version", FSP, BOOT, "gsp.set_app_version(self.app_version)"),
    Mutant::new("image-page-high", FSP, "gsp/boot/image.rs", "&`entry`.to_le_bytes()", "entry & 0xffff_ffff_u64"),

    // FWSEC and Booter.
    Mutant::new("board-wait", PIO, BOOTER, "|| `board_is_ready(gpu)`", "Ok(true)"),
    // The model must delay the halt until after the image has loaded. Otherwise loading the image
    // takes long enough to hide the missing wait.
    Mutant::new("board-halt-wait", PIO, BOOTER, "BOARD_HALT_TIMEOUT, || `gsp.is_halted()`", "Ok(true)").given("late-halt=1800"),
    Mutant::new("flash-grant-wait", "ad102", "gpu/rom.rs", "gpu.read::<regs::FLASH_GRANT>()?.allowed()", "true").given("flash-guarded"),
    skip("frts", PIO, BOOTER, "make_frts(gpu, job, *region)"),
    skip("bootloader-context", PIO, FWSEC, "gsp.point_at_host(DMA_CONTEXT)"),
    skip("fwsec-halt-wait", PIO, FWSEC, "gsp.wait_for_halt(name)"),
    skip("riscv-reset", PIO, BOOTER, "Falcon::gsp(gpu).reset_into_riscv(handover.libos)"),
    Mutant::new("booter-fuse", DMA, BOOTER, "booter.build(`fuse`, &mut image)", "0"),
    skip("booter-halt-wait", PIO, BOOTER, "sec2.wait_for_halt(name)"),

    // The sequencer.
    skip("resume-reset", PIO, SEQUENCER, "gsp.reset_into_riscv(resume.arguments)"),
    Mutant::new("resume-wait", PIO, SEQUENCER, "gpu.read::<regs::HANDOFF>()?.done()", "true"),
    omit("resume-app-version", DMA, SEQUENCER, "gsp.set_app_version(resume.app_version)"),
    Mutant::new("sequencer-poll", DMA, SEQUENCER, "gpu.read_at(address)? & mask == value", "true"),

    // FSP and the FMC.
    Mutant::new("fsp-ready-wait", FSP, FMC, "status()? == FSP_READY", "true"),
    Mutant::new("fsp-queue-wait", FSP, MAILBOX, "gpu.read_at(COMMAND_HEAD::OFFSET)? == gpu.read_at(COMMAND_TAIL::OFFSET)?", "true").given("fsp-busy"),
    omit("fsp-tail", FSP, MAILBOX, "gpu.write(COMMAND_TAIL::from(u32::try_from(last_word)?))"),
    omit("fsp-reply-taken", FSP, MAILBOX, "gpu.write(REPLY_TAIL::from(head))"),
    Mutant::new("fmc-address-high", FSP, FMC, "message.fmc_address = `image.address()`", "image.address() & 0xffff_ffff"),
    Mutant::new("fmc-release-wait", FSP, FMC, "Falcon::gsp(gpu).is_released()", "Ok(true)"),
    Mutant::new("fmc-lockdown-wait", FSP, FMC, "self.fmc_is_done(gpu)", "Ok(true)"),

    // The queue and its interrupt.
    skip("queue-pages", FSP, QUEUE, "arguments::list_own_pages(self.ring.memory(), 0)"),
    skip("queue-clear", FSP, QUEUE, "self.ring.memory().clear()"),
    omit("doorbell", FSP, QUEUE, "self.gpu.write(regs::DOORBELL::zeroed())"),
    omit("release-barrier", FSP, QUEUE, "`dma_mb(Full)`; self.store32"),
    Mutant::new("checksum", FSP, RING, "checksum(header.as_bytes()) ^ checksum(element)", "checksum(header.as_bytes())"),
    Mutant::new("sequence", FSP, RING, "self.sending.sequence.wrapping_add(1)", "0"),
    Mutant::new("ring-room", FSP, RING, "!self.has_room(len)?", "false"),
    Mutant::new("read-pointer", FSP, RING, "self.memory.release(COMMAND_QUEUE + READ_POINTER, self.receiving.slot)", "Some(())"),
    Mutant::new("continuation", FSP, QUEUE, "self.send(`raw::GSP_FN_CONTINUATION`, control", "function"),
    omit("irq-enable", FSP, WAIT, "vector.enable(gpu)"),
    omit("irq-acknowledge", FSP, WAIT, "msi.vector.acknowledge(&self.gpu)"),
    omit("irq-clear", PIO, WAIT, "Falcon::gsp(&self.gpu).clear_message_interrupt()"),
    omit("irq-rearm", PIO, WAIT, "msi.vector.rearm(&self.gpu, msi.interrupt.kind())"),

    // The wipe. These mutants wrongly report "cleared" on a board that clears nothing, or wrongly
    // report a failure on a board that clears slowly.
    Mutant::new("wipe-write-back", PIO, MARKERS, "`evict_l2(session)`?; let seen", "Ok::<(), Stop>(())").given("clear-lies"),
    Mutant::new("wipe-clean-flag", FSP, VRAM, "raw::RM_EVICT_L2_CLEAN", "0").given("clear-lies"),
    Mutant::new("wipe-seen-in-place", PIO, MARKERS, "count == seen.markers", "true").given("window-read-only"),
    Mutant::new("wipe-window-test", PIO, WIPE, "markers.test_window(session)", "Ok(())").given("window-blind"),
    Mutant::new("wipe-clear-wait", FSP, CLEARING, "value == 1", "true").given("clear-late=4000"),
    Mutant::new("wipe-scrub-wait", PIO, CLEARING, "gpu.family().firmware_scrubs()", "false").given("scrub-late=4000"),
    Mutant::new("wipe-silent-wait", PIO, WIPE, "tally.survived > 0 && report.after.is_silent()", "false").given("scrub-status-unsupported,scrub-late=3000"),
    Mutant::new("wipe-ecc-wait", WIDE_PIO, CLEARING, "has_ecc && clearing.is_silent()", "false").given("clear-flag-hidden,clear-late=3000"),
    Mutant::new("wipe-repair-wait", WIDE_PIO, WIPE, "map.retired_pages; if `map.repair_pending`", "false").given("row-pending"),

    // The overwrite, on a board that holds a tenant's data and clears nothing.
    Mutant::new("overwrite-bar1-mode", PIO, BAR1, "self.gpu.write_at(self.gpu.family().bar1_block.offset, 0)", "()"),
    Mutant::new("overwrite-bar1-mode-wait", FSP, BAR1, "value & block.mode_bits == 0", "true").given("bar1-stuck"),
    Mutant::new("overwrite-bar1-proof", PIO, OVERWRITE, "session.step(|_, _| bar1.read(marker.address))? != marker.value", "false").given("bar1-blind"),
    Mutant::new("overwrite-write-back", PIO, OVERWRITE, "evict_l2(session)", "Ok::<(), Stop>(())"),
    Mutant::new("overwrite-verify", PIO, OVERWRITE, "!markers.tally(session, Phase::Verify, None)?.is_all_zero()", "false").given("bar1-stuck,fill-lies"),
    Mutant::new("overwrite-fill-bounds", PIO, VRAM, "caching: raw::RM_UNCACHED, size: `chunk.size()`", "chunk.size() - 4096").given("bar1-stuck"),
    Mutant::new("overwrite-fill-aperture", FSP, VRAM, "raw::RM_APERTURE_VRAM", "1").given("bar1-stuck"),
    Mutant::new("overwrite-fill-retry", PIO, OVERWRITE, "err == EAGAIN", "false").given("bar1-stuck,fill-retry"),
    Mutant::new("overwrite-protected", PIO, VRAM, "region.is_protected == 0", "true"),
    Mutant::new("overwrite-retired", "t4", VRAM, "info.retires_pages != 0", "false").given("retired-pages=4"),

    // The unload.
    skip("suspend-wait", PIO, CONTROLLER, "self.bootstrap.wait_for_suspend(gpu)"),
    skip("fwsec-sb", PIO, BOOTER, "restore_vbios(gpu, &programs.sb)"),
    skip("booter-unload", PIO, BOOTER, "run_booter(gpu, &programs.unload, \"Booter unload\", PLAIN_UNLOAD)"),
    Mutant::new("unload-argument", PIO, BOOTER, "\"Booter unload\", `PLAIN_UNLOAD`", "0"),
    Mutant::new("fsp-halt-wait", FSP, FMC, "Falcon::gsp(gpu).riscv()? == Riscv::Halted", "true"),
    omit("flush-page-release", FSP, BOOT, "memory::set_flush_page(gpu, 0)"),
    omit("unload-before-reset", FSP, CONTROLLER, "self.stop(gsp, None)"),

    // Resetting the GPU, and the evidence of that reset.
    Mutant::new("verify-flr", FSP, PCI_RESET, "bindings::pcie_reset_flr(self.raw(), false)", "0"),
    Mutant::new("verify-bus-reset", FSP, PCI_RESET, "helpers::nvgsp_pci_reset_by(self.raw(), method as u8)", "0").given("flr-ignored"),
    Mutant::new("verify-second-step", FSP, RESET, "outcome == Outcome::Verified", "true").given("flr-ignored"),
    omit("verify-scratch", PIO, "gpu/reset.rs", "gpu.write(RESET_WITNESS::from(Self::VALUE))"),
    Mutant::new("verify-mailbox-kept", BLACKWELL, RESET, "is_blank(Falcon::gsp(gpu).mailbox0().ok()?)", "true").given("reset-ignored"),
    Mutant::new("verify-mailbox-gone", BLACKWELL, RESET, "is_blank(Falcon::gsp(gpu).mailbox0().ok()?)", "false"),
    Mutant::new("verify-wpr2", BLACKWELL, RESET, "wpr2 == Wpr2::Down", "false").given("unload-stuck"),
    Mutant::new("verify-fsp-restart", BLACKWELL, RESET, "status != FSP_READY", "false").given("fsp-error"),

    // Keeping a fault that nobody has read.
    Mutant::new("keep-ecc-counts", FSP, CONTROLLER, "ecc::uncorrected_since_boot(&mut rm)", "Ok::<u64, Error>(0)"),
    Mutant::new("keep-baseline", FSP, CONTROLLER, "ecc::uncorrected_in_lifetime(&mut rm)", "Ok::<u64, Error>(0)"),
    Mutant::new("keep-mark", FSP, HISTORY, "recovery::write_reset_mark(gpu, true)", "Ok::<bool, Error>(true)"),
    Mutant::new("keep-unmark", FSP, HISTORY, "recovery::write_reset_mark(gpu, false)", "Ok::<bool, Error>(true)"),
];
