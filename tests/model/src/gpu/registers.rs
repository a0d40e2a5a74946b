// SPDX-License-Identifier: GPL-2.0

//! Decodes the driver's accesses to BAR0, which holds the GPU's registers.

use std::ops::Range;

use super::{
    booter::Engine, flash::FLASH_GRANT, fsp, gsp::Phase, scratch::FUNCTION_SCRATCH,
    window::VRAM_WINDOW, Gpu, Wpr2, GSP_BASE, SEC2_BASE,
};
use crate::{
    bytes::{Fields, MIB},
    error::{demand, CheckResult},
    falcon::{self, Effect},
    layout, pci,
    sequencer::DriverAction,
    Family, FaultKind, Loader,
};

const FALCON_SIZE: u32 = 0x2000;
pub(crate) const PROM: Range<u32> = 0x30_0000..0x40_0000;
pub(super) const FRTS_RESULT: u32 = 0x1438;
pub(super) const SB_RESULT: u32 = 0x1454;
/// The scratch register in which the firmware or the driver records that the GPU needs a reset.
const RESET_MARKS: u32 = 0x1478;
pub(super) const HANDOFF: u32 = 0x11_80f8;
/// The value of a register that the driver is not allowed to read.
const LOCKED: u32 = 0xbadf_4100;
const ABSENT: u32 = 0xbadf_5040;
/// The value of every register after a security fault.
const AFTER_SEC_FAULT: u32 = 0xbadf_0200;
/// The number of accesses that are tolerated during a lockdown, since an interrupt handler may
/// already be running when the lockdown begins.
const LOCKDOWN_GRACE: u32 = 8;

/// Returns whether a register reads 0 and ignores writes. nouveau and NVIDIA's driver touch these
/// registers, but they play no part in booting the GSP.
fn is_ignored_register(register: u32) -> bool {
    matches!(
        register,
        // Byte order, and the master interrupt and enable registers.
        0x4 | 0x100..=0x1a4 | 0x200 | 0x600
        // Scratch, the windows into VRAM and the BARs' page directories.
        | 0x1400..=0x14fc | 0x1700..=0x1714 | 0x10_fd40 | 0xb8_0f40..=0xb8_0f7c
        // The timer's interrupts, fuses and straps.
        | 0x9100 | 0x9140 | 0x2_1c00 | 0x10_1000
        // Flushes and TLB invalidation, which complete at once.
        | 0x7_0000..=0x7_0010 | 0xb8_30a0..=0xb8_30b0
        // The VGA CRTC's index and data.
        | 0x60_13d4
    )
        // QEMU emulates the MSI-X table itself.
        || matches!(register & !0xff, pci::MSIX_TABLE | pci::MSIX_PENDING)
}

/// Encodes an address as a page number from bit 4 up, the format of WPR2's bounds and the VRAM
/// lock.
fn page_field(address: u64) -> u32 {
    (address >> 12 << 4) as u32
}

impl Gpu {
    pub(super) fn boot0(&self) -> u32 {
        let extra = if self.config.chip.family() == Family::Ga10x {
            0xa000_0000
        } else {
            0
        };
        extra | self.chip_id() << 20 | 0xa1
    }

    fn chip_id(&self) -> u32 {
        let unknown = self
            .faults
            .held(FaultKind::UnknownChip)
            .map(|fault| fault.or(0x1f0));
        let old = self
            .faults
            .held(FaultKind::PreTuring)
            .map(|fault| fault.or(0x134));
        unknown.or(old).unwrap_or(self.config.chip.id().into()) & 0x1ff
    }

    fn note_access(&mut self, write: bool) {
        (self.touched, self.lines.in_use) = (true, true);
        self.strike_at_access();
        if self.report.first_access.is_none() {
            self.report.first_access = Some(self.now());
        }
        *if write {
            &mut self.report.register_writes
        } else {
            &mut self.report.register_reads
        } += 1;
    }

    /// Counts an access for the latest command. Call this after a write, so that a doorbell counts
    /// for the command that it announces.
    fn count_access_for_rpc(&mut self, write: bool) {
        if let Some(rpc) = self.report.rpcs.last_mut() {
            *if write {
                &mut rpc.writes
            } else {
                &mut rpc.reads
            } += 1;
        }
    }

    pub(super) fn mirrored(&self, at: u32) -> Option<usize> {
        let offset = at.checked_sub(self.config.chip.traits().mirror)? as usize;
        (offset < pci::SIZE && !self.is_bus_scratch(at)).then_some(offset)
    }

    pub fn bar0_read(&mut self, at: u32, data: &mut [u8]) {
        self.note_access(false);
        self.count_access_for_rpc(false);
        if !self.bar0_answers() {
            data.fill(0xff);
        } else if self.sec_fault.is_some() {
            for (byte, at) in data.iter_mut().zip(at as usize..) {
                *byte = AFTER_SEC_FAULT.to_le_bytes()[at % 4];
            }
        } else if PROM.contains(&at) {
            self.read_flash((at - PROM.start) as usize, data);
        } else if VRAM_WINDOW.contains(&at) {
            self.read_window(at, data);
        } else if let Some(offset) = self.mirrored(at) {
            self.config_read(offset, data);
        } else if data.len() == 4 && at % 4 == 0 {
            let value = self.read(at).unwrap_or_else(|| {
                self.complain(format!(
                    "read of {at:#x}, which is not a register of a {}",
                    self.config.chip
                ));
                ABSENT
            });
            self.observe(DriverAction::Read(at, value));
            self.note_poll(at);
            data.copy_from_slice(&value.to_le_bytes());
        } else {
            self.check_unaligned_access(at, data.len());
            data.fill(0);
        }
    }

    pub fn bar0_write(&mut self, at: u32, data: &[u8]) {
        self.note_access(true);
        if !self.bar0_answers() || self.sec_fault.is_some() {
            // The write is lost.
        } else if VRAM_WINDOW.contains(&at) {
            self.write_window(at, data);
        } else if let Some(offset) = self.mirrored(at) {
            self.config_write(offset, data);
        } else if data.len() == 4 && at % 4 == 0 {
            self.observe(DriverAction::Write(at, data.word(0)));
            if self.write(at, data.word(0)).is_none() {
                self.complain(format!(
                    "write to {at:#x}, which is not a writable register of a {}",
                    self.config.chip
                ));
            }
        } else {
            self.check_unaligned_access(at, data.len());
        }
        self.count_access_for_rpc(true);
    }

    fn check_unaligned_access(&mut self, at: u32, len: usize) {
        if !is_ignored_register(at & !3) {
            self.complain(format!(
                "access of {len} bytes at {at:#x}, but registers must be accessed as aligned 32-bit words"
            ));
        }
    }

    fn fuse(&self, register: u32) -> u32 {
        let booter = (self.firmware.booters.iter())
            .flat_map(|booters| [Some(&booters.load), booters.scrubber.as_ref()])
            .flatten()
            .find(|program| program.fuse_register() == Some(register));
        let version = match (&self.rom.fwsec, booter) {
            (Some(fwsec), _) if fwsec.program.fuse_register() == Some(register) => {
                match self.faults.held(FaultKind::RomNoSignature) {
                    Some(_) => u32::BITS - fwsec.versions.leading_zeros(),
                    None => fwsec.program.fuse_version,
                }
            }
            (_, Some(booter)) => booter.fuse_version,
            _ => 0,
        };
        (1 << version) - 1
    }

    /// Returns the encoded first and last page of WPR2.
    fn wpr2_bounds(&self) -> (u32, u32) {
        let plan = self.plan();
        // A real WPR2 ends 128 KiB below the address that was asked for.
        let last = page_field(plan.wpr_end.saturating_sub(0x2_0000));
        match self.hw.wpr2 {
            Wpr2::Down => (0x1fff_fe00, 0),
            Wpr2::Frts => (page_field(plan.frts), last),
            Wpr2::Firmware => (page_field(plan.wpr_start), last),
        }
    }

    fn is_flush_register(&self, at: u32) -> bool {
        self.config
            .chip
            .traits()
            .flush
            .iter()
            .any(|&(low, high)| at == low || Some(at) == high)
    }

    pub(super) fn plain(&self, register: u32) -> u32 {
        self.hw.plain.get(&register).copied().unwrap_or(0)
    }

    /// Checks the conditions that must hold before any signed program starts.
    pub(super) fn check_prepared(&self, what: &str) -> CheckResult {
        if self
            .replay_mode
            .is_some_and(|replay_mode| replay_mode.is_excerpt)
        {
            return Ok(());
        }
        demand!(
            self.config.chip.is_supported(),
            "{what} was started on a {}, which firmware 570.144 does not support",
            self.config.chip
        );
        demand!(
            self.hw.startup.ready_seen,
            "{what} was started without waiting for the boot firmware to finish"
        );
        demand!(
            self.argument_or_0(FaultKind::Vgpu, 2) == 0,
            "{what} was started on a virtual GPU, whose firmware only the hypervisor may start"
        );
        demand!(
            self.confidential_register().is_none()
                || self.argument_or_0(FaultKind::Confidential, 1) == 0,
            "{what} was started for ordinary use, but confidential computing is on"
        );
        let traits = self.config.chip.traits();
        for &(low, high) in traits.flush {
            let value = u64::from(high.map_or(0, |high| self.plain(high))) << 32
                | u64::from(self.plain(low));
            demand!(
                self.hw.plain.contains_key(&low),
                "{what} was started before the flush page was set in {low:#x}"
            );
            // Up to Ada, nouveau uses a page at a low address and leaves the high word unwritten.
            let needed = high.filter(|_| traits.loader == Loader::Fsp);
            demand!(
                needed.is_none_or(|high| self.hw.plain.contains_key(&high)),
                "{what} was started before the high word of the flush page's address was written"
            );
            let check = |address| self.memory.word("the flush page", address);
            match traits.loader {
                // nouveau shifts the address on Hopper too, and real GPUs still boot.
                Loader::Fsp => {
                    check(value).or_else(|cause| check(value << 8).map_err(|_| cause))?
                }
                _ => check(value << 8)?,
            };
        }
        Ok(())
    }

    pub(super) fn falcon_at(&self, at: u32) -> Option<(Engine, u32)> {
        let has_sec2 = self.firmware.booters.is_some();
        match (at & !(FALCON_SIZE - 1), at % FALCON_SIZE) {
            (GSP_BASE, register) => Some((Engine::Gsp, register)),
            (SEC2_BASE, register) if has_sec2 => Some((Engine::Sec2, register)),
            _ => None,
        }
    }

    /// Returns whether the driver is locked out of one of the GSP's registers.
    fn locked_out(&mut self, register: u32) -> bool {
        let session = &mut self.hw.session;
        let is_irq = matches!(
            register,
            falcon::IRQ_CLEAR | falcon::IRQ_STATUS | falcon::RETRIGGER | 0x1528 | 0x152c
        );
        if let (Some(accesses), true) = (&mut session.lockdown, is_irq) {
            *accesses += 1;
            if *accesses == LOCKDOWN_GRACE {
                self.complain("the GSP's interrupt registers were used during a lockdown".into());
            }
            return true;
        }
        let locked = self.firmware.fmc.is_some() && !self.hw.fsp.released;
        // While the FMC runs, the driver's first access meets the FSP's lock, and later ones see
        // the lockdown.
        self.hw.fsp.released |= self.hw.gsp.lockdown;
        locked
    }

    pub(super) fn argument_or_0(&self, kind: FaultKind, default: u32) -> u32 {
        self.faults.held(kind).map_or(0, |fault| fault.or(default))
    }

    fn confidential_register(&self) -> Option<u32> {
        match self.config.chip.family() {
            Family::Hopper => Some(0x11_82cc),
            Family::Gb10x | Family::Gb20x => Some(0x590),
            _ => None,
        }
    }

    fn read_gsp(&mut self, register: u32) -> Option<u32> {
        if self.locked_out(register) {
            return Some(LOCKED);
        }
        if self.is_error_register(register) {
            return Some(self.hw.gsp.get(register));
        }
        let value = self.hw.gsp.read(register)?;
        Some(match register {
            falcon::CPU_CONTROL if self.gfw_running() => 0,
            falcon::HWCFG2 if self.faults.held(FaultKind::NoRiscv).is_some() => {
                value & !falcon::HAS_RISCV
            }
            _ => value,
        })
    }

    fn read(&mut self, at: u32) -> Option<u32> {
        let value = match self.falcon_at(at) {
            Some((Engine::Gsp, register)) => self.read_gsp(register),
            Some((Engine::Sec2, register)) => self.hw.sec2.read(register),
            None => self.read_chip(at),
        }?;
        let (unreadable, timeout) = match at {
            0x0 | 0xa00 => (FaultKind::ChipIdUnreadable, FaultKind::ChipIdTimeout),
            0x10_0ce0 | 0x11_83a4 => (FaultKind::VramUnreadable, FaultKind::VramTimeout),
            _ => return Some(value),
        };
        let refusal = self.faults.held(unreadable);
        let refusal = refusal.map(|fault| 0xbadf_0000 | fault.or(ABSENT) & 0xffff);
        Some(refusal.or(self.timed_out(timeout)).unwrap_or(value))
    }

    /// Returns the value of a register whose unit has timed out, if the given fault is in force.
    pub(super) fn timed_out(&self, kind: FaultKind) -> Option<u32> {
        let fault = self.faults.held(kind)?;
        Some(0xbad0_0000 | fault.or(0x100) & 0xf_ffff)
    }

    fn read_chip(&mut self, at: u32) -> Option<u32> {
        let hidden = self.faults.held(FaultKind::VramLockHidden).is_some();
        let traits = self.config.chip.traits();
        let has_fsp = traits.loader == Loader::Fsp;
        let vram = self.vram();
        Some(match at {
            0x0 => self.boot0(),
            0xa00 => self.chip_id() << 20 | 0xa_1000,
            0x4 => self.argument_or_0(FaultKind::Vgpu, 2) << 16,
            _ if Some(at) == self.confidential_register() => {
                self.argument_or_0(FaultKind::Confidential, 1)
            }
            0x1f_a7c8 if hidden => 0xf8,
            0x1f_a82c | 0x1f_a830 if hidden => LOCKED,
            // The privilege masks allow the driver to read the boot progress and the VRAM lock.
            0x11_8128 | 0x1f_a7c8 => 0xff,
            0x11_8234 if !has_fsp => 0x300 | self.readiness(),
            _ if Some(at) == traits.fsp_ready => self.readiness(),
            0x10_0ce0 if traits.scaled_vram => {
                (0..=vram.size / MIB).rev().find_map(layout::scaled)?
            }
            0x11_83a4 if !traits.scaled_vram => (vram.size / MIB) as u32,
            0x88_a824 if self.is_blackwell() => self.wpr2_bounds().0,
            0x88_a828 if self.is_blackwell() => self.wpr2_bounds().1,
            0x1f_a828
                if self.is_blackwell() && self.faults.held(FaultKind::Wpr2Moved).is_some() =>
            {
                0
            }
            0x1f_a824 => self.wpr2_bounds().0,
            0x1f_a828 => self.wpr2_bounds().1,
            0x1f_a82c => vram.lock.map_or(0xffff_fff0, page_field),
            0x1f_a830 => vram
                .lock
                .map_or(0, |_| page_field(vram.size.saturating_sub(1))),
            _ if Some(at) == traits.no_display_fuse => vram.workspace.is_none().into(),
            0x62_5f04 => vram
                .workspace
                .map_or(ABSENT, |address| (address >> 8) as u32 | 9),
            0x82_4100..=0x82_41fc if !has_fsp => self.fuse(at),
            // The fuse that disables debug keys.
            0x82_074c | 0x2_174c => 1,
            HANDOFF => 0x1310_0000 | self.plain(at),
            0x11_80fc => u32::from(self.hw.scrubbed) * (3 << 29),
            FLASH_GRANT => self.flash_grant(),
            _ if at == self.window_register() => self.plain(at),
            _ if at == self.bar1_mode_register() => self.read_bar1_mode(),
            _ if at == self.clear_flag_register() => self.clear_flag(),
            RESET_MARKS => self.rm.reset_marks(),
            FRTS_RESULT | SB_RESULT | FUNCTION_SCRATCH => self.plain(at),
            _ if self.is_bus_scratch(at) => self.bus_scratch,
            _ if self.is_flush_register(at) => self.plain(at),
            _ if has_fsp && fsp::REGISTERS.contains(&at) => self.fsp_read(at)?,
            _ if is_ignored_register(at) => 0,
            _ => (self.hw.tree.read(at))
                .or(self.read_clock(at))
                .or(self.ecc_counter(at))?,
        })
    }

    fn write(&mut self, at: u32, value: u32) -> Option<()> {
        if let Some((engine, register)) = self.falcon_at(at) {
            return self.falcon_write(engine, register, value);
        }
        match at {
            FLASH_GRANT => self.ask_for_flash(value),
            RESET_MARKS => self.rm.set_reset_marks(value),
            FUNCTION_SCRATCH => self.write_function_scratch(value),
            _ if self.is_bus_scratch(at) => self.bus_scratch = value,
            _ if at == self.bar1_mode_register() => self.write_bar1_mode(value),
            _ if self.is_flush_register(at) || at == self.window_register() => {
                self.hw.plain.insert(at, value);
            }
            _ if self.firmware.fmc.is_some() && fsp::REGISTERS.contains(&at) => {
                self.fsp_write(at, value)?
            }
            _ if is_ignored_register(at) => {}
            _ => (self.hw.tree.write(at, value)).or_else(|| self.write_clock(at, value))?,
        }
        Some(())
    }

    fn falcon_write(&mut self, engine: Engine, register: u32, value: u32) -> Option<()> {
        if engine == Engine::Gsp {
            if self.locked_out(register) {
                return Some(());
            }
            match register {
                falcon::DOORBELL => {
                    self.doorbell();
                    return Some(());
                }
                falcon::RETRIGGER if self.config.chip.traits().has_retrigger => {
                    if value & 1 != 0 {
                        self.hw.tree.set_gsp_line(false);
                    }
                    return Some(());
                }
                falcon::OS_VERSION => self.hw.session.os_version = Some(value),
                falcon::ENGINE if self.gfw_running() => self
                    .complain("the GSP falcon was reset while the boot firmware ran on it".into()),
                _ if self.is_error_register(register) => {
                    return self.write_error_register(register, value)
                }
                _ => self.watch_crash_queue(register, value),
            }
        }
        self.falcon(engine).prompt = self.faults.held(FaultKind::PromptFalcons).is_some();
        let memory = self.memory.clone();
        match self.falcon(engine).write(register, value, &memory)? {
            Ok(Effect::None) => {}
            Ok(Effect::Reset) => self.falcon_was_reset(engine),
            Ok(Effect::Start) => self.falcon_started(engine),
            // Report only the first mistake of a load, since it would repeat for every block.
            Err(_) if self.falcon(engine).load_failed => {}
            Err(complaint) => {
                self.falcon(engine).load_failed = true;
                self.complain(complaint);
            }
        }
        Some(())
    }

    pub(super) fn observe(&mut self, act: DriverAction) {
        if self.hw.session.phase == Phase::Sequencing {
            self.hw.session.run.observe(act);
        }
    }
}
