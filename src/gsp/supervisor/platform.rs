// SPDX-License-Identifier: GPL-2.0

//! Handles the events that come from the rest of the machine: sleep, external resets, PCIe errors
//! and removal.

use kernel::prelude::*;

use super::{
    state::{Change, State},
    Gsp,
};
use crate::{
    gpu::{
        fail,
        reset::{Outcome, Reset},
    },
    gsp::diag::dump,
    sys::{
        driver::BusEvent,
        pci::{DeviceLocked, LEFT_FROZEN},
    },
};

impl Gsp {
    /// Unloads the firmware before the GPU loses its state. Calls block until it has booted again.
    pub(crate) fn suspend(&self, locked: &DeviceLocked<'_>) {
        let _ = self.exclusively(|controller| {
            if self.change(Change::Suspend) {
                controller.stop(self, Some(locked));
                // This is also the last step before a kexec.
                self.diag.history.mark_unread_fault(&self.gpu);
            }
            Ok(())
        });
    }

    /// Schedules a boot of the firmware. The boot runs once the workqueue has thawed, because the
    /// disk with the firmware file is available only then.
    pub(crate) fn resume(&self) {
        self.change(Change::Resume);
    }

    /// Unloads the firmware before other software resets the GPU, for example through sysfs.
    pub(crate) fn reset_prepare(&self, locked: &DeviceLocked<'_>) {
        self.suspend(locked);
        if self.state.get() == State::Suspended {
            self.diag.history.set_canary(&self.gpu);
        }
    }

    /// Boots the firmware after other software has reset the GPU. The supervisor's state shows
    /// whether the boot succeeded.
    pub(crate) fn reset_done(&self, locked: &DeviceLocked<'_>) {
        let history = &self.diag.history;
        if self.state.get() == State::Suspended && history.check_canary(&self.gpu) == Some(false) {
            history.note_reset(Reset::without_method(Outcome::Ineffective));
        }
        self.resume();
        let _ = self.boot(locked);
    }

    /// Unloads the firmware of an idle GPU. Fails with `EBUSY` unless the firmware is running, so
    /// that a failed GPU stays awake and keeps its failed state.
    pub(crate) fn runtime_suspend(&self) -> Result {
        self.exclusively(|controller| {
            if !self.change(Change::RuntimeSuspend) {
                return Err(EBUSY);
            }
            controller.stop(self, None);
            // Only try the device lock, because its holder may be waiting for this suspend.
            self.gpu
                .pci
                .try_locked(|locked| controller.stop(self, Some(locked)));
            Ok(())
        })
    }

    /// Schedules a boot of the firmware. The boot does not run if the GPU was woken only for an
    /// unbind or a shutdown.
    pub(crate) fn runtime_resume(&self) {
        self.change(Change::RuntimeResume);
    }

    /// Handles one step of the PCI core's recovery from a PCIe error. After the last step, the
    /// driver restarts the firmware.
    pub(crate) fn bus_event(&self, event: BusEvent, locked: &DeviceLocked<'_>) -> Result {
        match event {
            BusEvent::Error => return self.handle_bus_error(),
            BusEvent::Reset => return self.gpu.pci.restore(locked),
            BusEvent::Recovered => self.recover_from_bus_error(),
            BusEvent::GivenUp => self.handle_failed_bus_recovery(),
        }
        Ok(())
    }

    fn recover_from_bus_error(&self) {
        let retry = self.settings.auto_recover();
        if self.change(Change::BusRecovered { retry }) {
            self.advise_if_failed();
        }
    }

    /// Handles the PCI core's report that its error recovery has failed.
    ///
    /// The core gives up on all devices below a port if any of them has no driver with error
    /// handlers, which is usual for a card's audio function. The GPU may therefore still work.
    fn handle_failed_bus_recovery(&self) {
        let gpu = &*self.gpu;
        if gpu.pci.is_present() {
            return self.recover_from_bus_error();
        }
        match gpu.pci.config_space_answers() {
            true => gpu.add_advice(format_args!("{LEFT_FROZEN}")),
            false => gpu.add_advice(format_args!("the link stays down; a power cycle is needed")),
        }
        self.change(match gpu.pci.is_frozen() {
            true => Change::LeftFrozen,
            false => Change::Lost,
        });
    }

    fn handle_bus_error(&self) -> Result {
        let gpu = &*self.gpu;
        let kind = if gpu.pci.is_frozen() {
            "fatal"
        } else {
            "non-fatal"
        };
        // Let the PCIe error replace `last_error`, because it explains any error just before it.
        gpu.begin_attempt();
        fail!(gpu, EIO, "PCIe bus error: uncorrectable, {kind}");
        self.change(Change::BusError);
        self.exclusively(|controller| {
            if self.state.get() == State::BusError && controller.is_running() {
                if gpu.pci.is_frozen() {
                    controller.contain(self);
                } else {
                    // The link still works, but a transfer was lost, so the queues may be corrupt.
                    dump::save(&self.diag, &self.dump_context(true));
                    controller.stop(self, None);
                }
            }
            Ok(())
        })
    }

    /// Makes all current and future calls fail with `ENODEV`.
    pub(crate) fn begin_removal(&self) {
        self.change(Change::Remove);
        self.irq.abort();
    }

    /// Unloads the firmware for the last time. Afterwards the GPU cannot access host memory.
    pub(crate) fn finish_removal(&self, locked: &DeviceLocked<'_>) {
        let _ = self.exclusively(|controller| {
            controller.stop(self, Some(locked));
            Ok(())
        });
        self.diag.history.mark_unread_fault(&self.gpu);
        // No canary is written to a GPU that the probe has refused.
        if self.identity().is_ok() {
            self.diag.history.set_canary(&self.gpu);
        }
    }
}
