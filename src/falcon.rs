// SPDX-License-Identifier: GPL-2.0

//! Resets the GPU's falcons (its embedded microcontrollers), and loads and runs programs on them.

pub(crate) mod errors;
pub(crate) mod fsp;
pub(crate) mod loader;

mod ports;
mod regs;

use core::fmt;

use kernel::{
    io::register::Register,
    prelude::*,
    time::{delay::fsleep, Delta},
};

use crate::{
    abi::PAGE,
    gpu::{self, chip::Falcons, is_denied, Gpu, Reg},
};

/// The timeout for each operation on a falcon. NVIDIA's driver uses the same value.
pub(crate) const TIMEOUT: Delta = Delta::from_secs(4);
/// How long to wait for a falcon to report that it is ready for a reset. The reset goes ahead after
/// this time even without that report.
const RESET_READY_TIMEOUT: Delta = Delta::from_micros(150);
/// How long a change of the reset signal takes to reach every part of the falcon.
const RESET_PROPAGATION: Delta = Delta::from_micros(10);

/// Formats the value of a mailbox register for an error message, without revealing a DMA address.
///
/// Any user can read error messages in sysfs. A mailbox that was given a DMA address still holds
/// that address if the falcon never wrote a result. A value is therefore printed only if it looks
/// like an error code. Other values appear only in the dump, which only root can read.
#[derive(Clone, Copy)]
pub(crate) struct MailboxCode(pub(crate) u32);

impl MailboxCode {
    pub(crate) fn is_shown(self) -> bool {
        // CAST: A `usize` has 64 bits here.
        self.0 <= 0xffff || (is_denied(self.0) && self.0 as usize % PAGE != 0)
    }
}

impl fmt::LowerHex for MailboxCode {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.is_shown() {
            true => self.0.fmt(f),
            false => f.write_str("(see the dump)"),
        }
    }
}

/// The state of the GSP's RISC-V core.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Riscv {
    Active,
    /// The core reports that it has halted.
    Halted,
    /// The core is not running. Turing reports nothing more exact than this, and also reports this
    /// state while the firmware is temporarily running on the falcon core.
    Inactive,
    /// The GPU denies the host access to the core's status register.
    Hidden,
}

/// One of the GPU's falcons (embedded microcontrollers). The GSP's falcon also has a RISC-V core,
/// which runs the firmware.
#[derive(Clone, Copy)]
pub(crate) struct Falcon<'a> {
    gpu: &'a Gpu,
    base: usize,
    name: &'static str,
}

impl<'a> Falcon<'a> {
    /// Returns the falcon of the GPU System Processor (GSP).
    pub(crate) fn gsp(gpu: &'a Gpu) -> Self {
        let (base, name) = (0x110000, "GSP");
        Self { gpu, base, name }
    }

    /// Returns SEC2, the security falcon that runs NVIDIA's Booter program.
    pub(crate) fn sec2(gpu: &'a Gpu) -> Self {
        let (base, name) = (0x840000, "SEC2");
        Self { gpu, base, name }
    }

    fn read<R: Reg>(self) -> Result<R> {
        self.gpu.read_at(self.base + R::OFFSET).map(R::from)
    }

    fn write<R: Reg>(self, value: R) {
        self.gpu.write_at(self.base + R::OFFSET, value.into());
    }

    /// Polls register `R` until `done` returns true for its value. Values that mean "access denied"
    /// are ignored. `what` describes the wait in the timeout error.
    fn wait<R: Reg>(self, what: &str, done: impl Fn(R) -> bool) -> Result {
        let name = self.name;
        self.gpu
            .wait_for(format_args!("the {name} falcon {what}"), TIMEOUT, || {
                let value = self.read::<R>()?;
                Ok(!is_denied(value.into()) && done(value))
            })
    }

    fn pulse_reset(self) -> Result {
        let falcons = self.gpu.family().falcons;
        if falcons == Falcons::Ampere {
            let ready = || Ok(self.read::<regs::ENGINE_STATE>()?.reset_ready());
            self.gpu.poll(RESET_READY_TIMEOUT, ready)?;
        }

        let mut reset = self.read::<regs::ENGINE_RESET>()?;
        for asserted in [true, false] {
            self.write(reset.with_asserted(asserted));
            // The read flushes the posted write, so that the delay starts once the GPU has seen it.
            reset = self.read()?;
            fsleep(RESET_PROPAGATION);
        }

        let what = "to clear its memories";
        match falcons {
            Falcons::Turing => self.wait(what, |dma: regs::DMA_CONTROL| *dma.scrubbing() == 0),
            Falcons::Ampere => self.wait(what, |state: regs::ENGINE_STATE| !state.scrubbing()),
        }
    }

    /// Resets the falcon and selects its falcon core (not the RISC-V core) to run next.
    pub(crate) fn reset(self) -> Result {
        self.pulse_reset()?;
        if self.gpu.family().falcons == Falcons::Ampere && self.read::<regs::CORE_SELECT>()?.riscv()
        {
            self.write(regs::CORE_SELECT::zeroed());
            self.wait("to switch cores", regs::CORE_SELECT::valid)?;
        }
        let boot0 = self.gpu.read::<gpu::regs::BOOT_0>()?;
        self.write(regs::CHIP_ID::from(boot0.into_raw()));
        Ok(())
    }

    /// Resets the falcon and selects its RISC-V core to run next, with `argument` in the mailboxes.
    pub(crate) fn reset_into_riscv(self, argument: u64) -> Result {
        match self.gpu.family().falcons {
            Falcons::Turing => self.reset()?,
            Falcons::Ampere => {
                self.pulse_reset()?;
                let select = regs::CORE_SELECT::zeroed().with_riscv(true);
                self.write(select.with_valid(true).with_fetch(true));
            }
        }
        self.set_mailboxes(argument);
        Ok(())
    }

    /// Allows the falcon to use physical addresses for DMA. Call this before loading a program.
    pub(crate) fn allow_physical_dma(self) -> Result {
        let interface = self.read::<regs::MEMORY_INTERFACE>()?;
        self.write(interface.with_physical_without_channel(true));
        self.write(regs::DMA_CONTROL::zeroed());
        Ok(())
    }

    /// Starts the falcon core.
    pub(crate) fn start(self) -> Result {
        if self.read::<regs::CPU_CONTROL>()?.use_alias() {
            self.write(regs::CPU_CONTROL_ALIAS::zeroed().with_start(true));
        } else {
            self.write(regs::CPU_CONTROL::zeroed().with_start(true));
        }
        Ok(())
    }

    /// Returns whether the falcon core has halted.
    pub(crate) fn is_halted(self) -> Result<bool> {
        let control = self.read::<regs::CPU_CONTROL>()?;
        Ok(!is_denied(control.into()) && control.halted())
    }

    /// Waits for the falcon core to halt. `program` names the running program in the timeout error.
    pub(crate) fn wait_for_halt(self, program: &str) -> Result {
        let name = self.name;
        self.gpu.wait_for(
            format_args!("{program} to finish on the {name} falcon"),
            TIMEOUT,
            || self.is_halted(),
        )
    }

    /// Puts the low word of `value` in mailbox 0, and the high word in mailbox 1.
    pub(crate) fn set_mailboxes(self, value: u64) {
        let (low, high) = gpu::split(value);
        self.write(regs::MAILBOX0::from(low));
        self.write(regs::MAILBOX1::from(high));
    }

    /// Reads mailbox register 0.
    pub(crate) fn mailbox0(self) -> Result<u32> {
        self.read().map(regs::MAILBOX0::into_raw)
    }

    /// Reads mailbox register 1.
    pub(crate) fn mailbox1(self) -> Result<u32> {
        self.read().map(regs::MAILBOX1::into_raw)
    }

    /// Tells the firmware which version of its bootloader started it.
    pub(crate) fn set_app_version(self, version: u32) {
        self.write(regs::APP_VERSION::from(version));
    }

    /// Returns whether this falcon has a RISC-V core.
    pub(crate) fn has_riscv(self) -> Result<bool> {
        Ok(self.read::<regs::ENGINE_STATE>()?.riscv())
    }

    /// Reads the state of the RISC-V core.
    pub(crate) fn riscv(self) -> Result<Riscv> {
        let (raw, active, halted) = match self.gpu.family().falcons {
            Falcons::Turing => {
                let status = self.read::<regs::RISCV_STATUS>()?;
                (status.into_raw(), status.active(), false)
            }
            Falcons::Ampere => {
                let control = self.read::<regs::RISCV_CONTROL>()?;
                (control.into_raw(), control.active(), control.halted())
            }
        };
        Ok(match (is_denied(raw), active, halted) {
            (true, ..) => Riscv::Hidden,
            (_, _, true) => Riscv::Halted,
            (_, true, _) => Riscv::Active,
            _ => Riscv::Inactive,
        })
    }

    /// Returns whether FSP, the GPU's security processor, has given the host access to this
    /// falcon's registers.
    pub(crate) fn is_released(self) -> Result<bool> {
        let state = self.read::<regs::ENGINE_STATE>()?.into_raw();
        Ok(state != 0 && !is_denied(state))
    }

    /// Returns whether the boot ROM still blocks the host's access to most of this falcon's
    /// registers.
    pub(crate) fn is_locked_down(self) -> Result<bool> {
        Ok(self.read::<regs::ENGINE_STATE>()?.lockdown())
    }

    /// Returns the interrupts among `causes` that are pending, enabled and routed to the host. The
    /// firmware handles the interrupts that are not routed to the host.
    fn pending_for_host(self, causes: regs::IRQ_STATUS) -> Result<regs::IRQ_STATUS> {
        let [mask, routing] = match self.gpu.family().falcons {
            Falcons::Turing => regs::TURING_IRQ_ROUTE,
            Falcons::Ampere => regs::AMPERE_IRQ_ROUTE,
        };
        let mut pending = causes.into_raw();
        for offset in [regs::IRQ_STATUS::OFFSET, mask, routing] {
            if pending != 0 {
                let value = self.gpu.read_at(self.base + offset)?;
                pending &= if is_denied(value) { 0 } else { value };
            }
        }
        Ok(pending.into())
    }

    /// Returns whether the halt interrupt is pending. The firmware raises it to report a crash.
    pub(crate) fn signalled_crash(self) -> Result<bool> {
        let halt = regs::IRQ_STATUS::zeroed().with_halt(true);
        Ok(self.pending_for_host(halt)?.halt())
    }

    /// Clears the halt interrupt, which programs that ran during the boot have left pending.
    pub(crate) fn clear_halt_interrupt(self) {
        self.write(regs::IRQ_CLEAR::zeroed().with_halt(true));
    }

    /// Clears the message interrupt, so that the firmware's next message raises it again.
    pub(crate) fn clear_message_interrupt(self) {
        self.write(regs::IRQ_CLEAR::zeroed().with_message(true));
        if self.gpu.family().has_retrigger {
            self.write(regs::IRQ_RETRIGGER::zeroed().with_trigger(true));
        }
    }
}
