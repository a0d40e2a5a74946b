// SPDX-License-Identifier: GPL-2.0

//! The GPU's microcontrollers: resetting them, loading programs and running those.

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

/// How long NVIDIA's driver gives any one step of a falcon.
pub(crate) const TIMEOUT: Delta = Delta::from_secs(4);
/// After this a falcon is reset whether it is ready or not.
const RESET_READY_TIMEOUT: Delta = Delta::from_micros(150);
/// Time for an edge of the reset signal to reach all of the engine.
const RESET_PROPAGATION: Delta = Delta::from_micros(10);

/// A mailbox's word in the text of an error, which any user can read in sysfs.
///
/// The mailboxes also carry DMA addresses, and keep them if the other side never writes. So only a
/// word that is a code is shown. A dump, which is root's, has any other.
#[derive(Clone, Copy)]
pub(crate) struct Code(pub(crate) u32);

impl Code {
    pub(crate) fn is_shown(self) -> bool {
        // CAST: A `usize` has 64 bits here.
        self.0 <= 0xffff || (is_denied(self.0) && self.0 as usize % PAGE != 0)
    }
}

impl fmt::LowerHex for Code {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.is_shown() {
            true => self.0.fmt(f),
            false => f.write_str("(see the dump)"),
        }
    }
}

/// What the RISC-V core is doing.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Riscv {
    Active,
    /// It says that it has halted.
    Halted,
    /// It does not run. Turing says no more, and also says this while it borrows the falcon core.
    Inactive,
    /// The host may not look.
    Hidden,
}

/// One of the GPU's falcons. The GSP's also has a RISC-V core, which runs the firmware.
#[derive(Clone, Copy)]
pub(crate) struct Falcon<'a> {
    gpu: &'a Gpu,
    base: usize,
    name: &'static str,
}

impl<'a> Falcon<'a> {
    /// The GPU's system processor.
    pub(crate) fn gsp(gpu: &'a Gpu) -> Self {
        let (base, name) = (0x110000, "GSP");
        Self { gpu, base, name }
    }

    /// The security processor that runs Booter.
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

    /// Waits until `done` holds of a register. A value that hides the register never counts.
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
            // The read pushes the write out, so that the delay counts from its arrival.
            reset = self.read()?;
            fsleep(RESET_PROPAGATION);
        }

        let what = "to clear its memories";
        match falcons {
            Falcons::Turing => self.wait(what, |dma: regs::DMA_CONTROL| *dma.scrubbing() == 0),
            Falcons::Ampere => self.wait(what, |state: regs::ENGINE_STATE| !state.scrubbing()),
        }
    }

    /// Resets the engine, for its falcon core to run next.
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

    /// Resets the engine, for its RISC-V core to run next with `argument` in the mailboxes.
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

    /// Lets the falcon use physical addresses, as it must before any load.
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

    /// Whether the falcon core has halted.
    pub(crate) fn is_halted(self) -> Result<bool> {
        let control = self.read::<regs::CPU_CONTROL>()?;
        Ok(!is_denied(control.into()) && control.halted())
    }

    /// Waits for the falcon core to finish `program`.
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

    /// Mailbox 0.
    pub(crate) fn mailbox0(self) -> Result<u32> {
        self.read().map(regs::MAILBOX0::into_raw)
    }

    /// Mailbox 1.
    pub(crate) fn mailbox1(self) -> Result<u32> {
        self.read().map(regs::MAILBOX1::into_raw)
    }

    /// Tells the firmware which version of its bootloader started it.
    pub(crate) fn set_app_version(self, version: u32) {
        self.write(regs::APP_VERSION::from(version));
    }

    /// Whether the engine has a RISC-V core.
    pub(crate) fn has_riscv(self) -> Result<bool> {
        Ok(self.read::<regs::ENGINE_STATE>()?.riscv())
    }

    /// The state of the RISC-V core.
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

    /// Whether FSP has handed the engine's registers to the host.
    pub(crate) fn is_released(self) -> Result<bool> {
        let state = self.read::<regs::ENGINE_STATE>()?.into_raw();
        Ok(state != 0 && !is_denied(state))
    }

    /// Whether the boot ROM still keeps the host out.
    pub(crate) fn is_locked_down(self) -> Result<bool> {
        Ok(self.read::<regs::ENGINE_STATE>()?.lockdown())
    }

    /// Those of `causes` that are pending. One that is not routed to the host is the firmware's own
    /// business.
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

    /// Whether the firmware has raised its halt interrupt, which is how it reports a crash.
    pub(crate) fn signalled_crash(self) -> Result<bool> {
        let halt = regs::IRQ_STATUS::zeroed().with_halt(true);
        Ok(self.pending_for_host(halt)?.halt())
    }

    /// Forgets the halts of the programs that ran during the boot.
    pub(crate) fn clear_halt_interrupt(self) {
        self.write(regs::IRQ_CLEAR::zeroed().with_halt(true));
    }

    /// Clears the interrupt for messages, so that the next one makes an edge.
    pub(crate) fn clear_message_interrupt(self) {
        self.write(regs::IRQ_CLEAR::zeroed().with_message(true));
        if self.gpu.family().has_retrigger {
            self.write(regs::IRQ_RETRIGGER::zeroed().with_trigger(true));
        }
    }
}
