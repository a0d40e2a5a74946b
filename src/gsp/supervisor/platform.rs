// SPDX-License-Identifier: GPL-2.0

//! What the rest of the machine does to the GPU: sleep, bus errors and removal.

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
    /// Unloads the firmware, because the GPU is about to lose its state. Callers wait meanwhile.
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

    /// Has the firmware booted once the workqueue thaws, and with it the disks.
    pub(crate) fn resume(&self) {
        self.change(Change::Resume);
    }

    /// Unloads the firmware, because someone else is about to reset the GPU.
    pub(crate) fn reset_prepare(&self, locked: &DeviceLocked<'_>) {
        self.suspend(locked);
        if self.state.get() == State::Suspended {
            self.diag.history.set_canary(&self.gpu);
        }
    }

    /// Boots the firmware after that reset. The outcome is in the state.
    pub(crate) fn reset_done(&self, locked: &DeviceLocked<'_>) {
        let history = &self.diag.history;
        if self.state.get() == State::Suspended && history.check_canary(&self.gpu) == Some(false) {
            history.note_reset(Reset::without_method(Outcome::Ineffective));
        }
        self.resume();
        let _ = self.boot(locked);
    }

    /// Unloads an idle firmware. A GPU that has failed stays awake, and so stays failed.
    pub(crate) fn runtime_suspend(&self) -> Result {
        self.exclusively(|controller| {
            if !self.change(Change::RuntimeSuspend) {
                return Err(EBUSY);
            }
            controller.stop(self, None);
            // Only tried, since its holder may be waiting for this suspend to end.
            self.gpu
                .pci
                .try_locked(|locked| controller.stop(self, Some(locked)));
            Ok(())
        })
    }

    /// Has the firmware booted, unless the GPU was woken only to be unbound or shut down.
    pub(crate) fn runtime_resume(&self) {
        self.change(Change::RuntimeResume);
    }

    /// Takes part in the PCI core's recovery from a bus error, and then recovers the firmware.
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

    /// The core gives up on every device below the port if one has no driver that takes part, as
    /// is usual for a card's audio function. So this alone says nothing of the GPU.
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
        // It explains whatever else has just gone wrong.
        gpu.begin_attempt();
        fail!(gpu, EIO, "PCIe bus error: uncorrectable, {kind}");
        self.change(Change::BusError);
        self.exclusively(|controller| {
            if self.state.get() == State::BusError && controller.is_running() {
                if gpu.pci.is_frozen() {
                    controller.contain(self);
                } else {
                    // A transfer was lost, so the rings cannot be trusted. The link still works.
                    dump::save(&self.diag, &self.dump_context(true));
                    controller.stop(self, None);
                }
            }
            Ok(())
        })
    }

    /// Turns every caller away, those who are waiting too.
    pub(crate) fn begin_removal(&self) {
        self.change(Change::Remove);
        self.irq.abort();
    }

    /// Unloads the firmware for good. Afterwards the GPU cannot reach host memory.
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
