// SPDX-License-Identifier: GPL-2.0

//! The GPU's side of the PCI bus: configuration space, resets, interrupts and DMA mappings.

use std::{collections::BTreeMap, fs::File, io::Write};

use super::{gsp::Phase, power::Link, Gpu, Task};
use crate::{bytes::PAGE, pci, FaultKind, Step};

/// The largest unmapping that can be a driver's buffer. A larger one means that QEMU is removing
/// RAM or the device.
const LARGEST_BUFFER: u64 = 1 << 20;

/// The eventfds through which interrupts reach the guest.
#[derive(Default)]
pub(crate) struct Lines {
    pub msi: Option<File>,
    /// The MSI-X eventfds, by their entry in the table.
    pub msix: BTreeMap<u32, File>,
    pub pin: Option<File>,
    /// Whether the INTx pin is masked. As in VFIO, the pin masks itself when it fires.
    pub pin_masked: bool,
    /// Whether the connected client has accessed the GPU.
    pub in_use: bool,
}

#[derive(Clone, Copy, PartialEq)]
enum ResetKind {
    /// A function level reset (FLR), which the host requests in configuration space.
    Function,
    /// A secondary bus reset or a reboot, which QEMU sends as a vfio-user device reset.
    Bus,
}

impl Gpu {
    pub fn config_read(&mut self, at: usize, data: &mut [u8]) {
        self.lines.in_use = true;
        if self.pci.tells_of_firewall(at) {
            let up = self.firewall_up();
            self.pci.show_firewall(up);
        }
        self.pci.show_link(self.rm.express().now);
        self.pci.show_sec_fault(self.sec_fault.unwrap_or(0));
        match self.is_gone() {
            true => data.fill(0xff),
            false => self.pci.read(at, data),
        }
    }

    pub fn config_write(&mut self, at: usize, data: &[u8]) {
        if self.link == Link::NeverReturned {
            self.report.dead_config_writes += 1;
            if !pci::is_teardown_write(at, data) {
                self.complain(
                    "configuration space was written before the function had returned from its reset"
                        .into(),
                );
            }
        }
        if self.is_gone() {
            return;
        }
        let (was_master, was_asleep) = (self.pci.bus_master(), self.pci.in_d3());
        if self.pci.write(at, data) {
            self.reset(ResetKind::Function);
        }
        if at == pci::MSI_REARM && !self.hw.tree.rearms_at_top() {
            self.hw.tree.armed = true;
        }
        let stopping = |(_, task): &(_, Task)| matches!(task, Task::Suspend | Task::PowerDown);
        if was_master && !self.pci.bus_master() && self.hw.tasks.iter().any(stopping) {
            self.complain(
                "bus mastering was disabled without waiting for the GSP to stop after the unload"
                    .into(),
            );
        }
        match (was_asleep, self.pci.in_d3()) {
            (false, true) => self.fall_asleep(),
            (true, false) => self.wake_up(),
            _ => {}
        }
        if self.pci.bus_master() && !was_master && self.hw.session.phase.may_write() {
            self.complain("bus mastering was enabled while an old GSP still ran, so that GSP could write to stale DMA addresses".into());
        }
        self.memory.set_bus_master(self.pci.bus_master());
    }

    pub(super) fn reset_config(&mut self) {
        self.pci.reset();
        self.memory.set_bus_master(false);
    }

    fn reset(&mut self, kind: ResetKind) {
        self.report.resets += 1;
        self.record_step(Step::Reset);
        self.reset_config();
        self.count_missed_unload();
        let holds = |fault| self.faults.held(fault).is_some();
        let ignored = holds(FaultKind::ResetIgnored)
            || kind == ResetKind::Function && holds(FaultKind::FlrIgnored);
        if !ignored {
            self.disconnect_bar1();
        }
        self.note_widest_gap();
        if !ignored {
            self.report.real_resets += 1;
            match kind {
                ResetKind::Function => self.report.real_function_resets += 1,
                ResetKind::Bus => {
                    self.report.real_bus_resets += 1;
                    self.clear_bus_state();
                }
            }
            self.window_blind = self.faults.held(FaultKind::WindowBlind).is_some();
            self.power_on();
        }
        if self.faults.strike(FaultKind::ResetDead).is_some() {
            self.cut_link(Link::NeverReturned);
        }
    }

    /// Handles a secondary bus reset or a reboot of the guest.
    pub fn bus_reset(&mut self) {
        self.retrain_link();
        // QEMU resets each device that it plugs in, which must not undo the faults set at start.
        if !self.touched {
            return self.reset_config();
        }
        self.report.bus_resets += 1;
        self.reset(ResetKind::Bus);
    }

    pub fn unmap(&mut self, address: u64, size: u64) {
        let session = &self.hw.session;
        let end = address.saturating_add(size);
        let buffers = session.queue.pages().map(|page| (page, PAGE as u64));
        let in_use = buffers
            .chain(session.logs.iter().map(|log| (log.address, log.size)))
            .chain(session.crash_buffer.map(|(at, size)| (at, size.into())))
            .chain(session.notify_page.map(|page| (page, 1)))
            .any(|(start, len)| start < end && address < start + len);
        if in_use && session.phase.may_write() {
            if size > LARGEST_BUFFER {
                self.stop_firmware(Phase::Stale);
            } else if self.pci.bus_master() {
                self.complain(
                    "the GSP's queues or logs were unmapped while it could still write to them"
                        .into(),
                );
                self.stop_firmware(Phase::Stale);
            }
        }
        self.memory.unmap(address, size);
    }

    /// Cleans up after QEMU has disconnected, and returns whether QEMU had accessed the GPU.
    pub fn detach(&mut self) -> bool {
        self.unmap(0, u64::MAX);
        self.memory.forget();
        std::mem::take(&mut self.lines).in_use
    }

    /// Passes the GSP's interrupt through the interrupt tree to the guest.
    pub(super) fn signal(&mut self) {
        let cut_off = self.is_gone() || self.is_frozen() || self.sec_fault.is_some();
        let hw = &mut self.hw;
        hw.tree
            .set_gsp_line(hw.gsp.irq_status & hw.gsp.irq_mask != 0);
        let lost = self.faults.held(FaultKind::LostInterrupts).is_some();
        // A lost MSI blocks the next one until the driver re-arms, just as a delivered MSI does.
        hw.tree.armed &= !(lost && hw.tree.asserted());
        let asserted = hw.tree.asserted() && !lost;
        hw.tree.uses_msix = self.pci.msix_enabled();
        let by_message = hw.tree.uses_msix || self.lines.msi.is_some();
        self.pci.show_pin(asserted && !by_message);
        let message = match hw.tree.uses_msix {
            true => self.lines.msix.get(&hw.tree.entry()),
            false => self.lines.msi.as_ref(),
        };
        let mut line = match (message, &self.lines.pin) {
            _ if !asserted || cut_off => return,
            (Some(msi), _) if hw.tree.armed && self.pci.bus_master() => {
                hw.tree.armed = false;
                msi
            }
            (_, Some(pin)) if !by_message && !self.lines.pin_masked && self.pci.pin_enabled() => {
                self.lines.pin_masked = true;
                pin
            }
            _ => return,
        };
        if line.write_all(&1u64.to_ne_bytes()).is_ok() {
            self.report.interrupts += 1;
        }
    }
}
