// SPDX-License-Identifier: GPL-2.0

//! The GPU's start-up after a reset or power-on, its sleep, and the state of its PCIe link.

use std::time::Duration;

use super::{faults::FaultSet, gsp::Phase, Gpu, Hardware};
use crate::{Family, Fault, FaultKind};

/// The time that the boot firmware needs. It exceeds the 100 ms that Linux waits after a reset, so
/// a driver has to wait too.
const RESET_TIME: Duration = Duration::from_millis(130);
/// The time that the link needs after a bus reset, which is within the 100 ms that PCIe allows.
const TRAINING_TIME: Duration = Duration::from_millis(90);

/// The state of the GPU's PCIe link.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Link {
    Up,
    /// The GPU does not answer at all, not even in configuration space.
    OffBus,
    /// The GPU has not answered since a reset.
    NeverReturned,
    /// BAR0 does not answer until the second time. From the first time on, the driver should know
    /// that, and an access is a complaint.
    Frozen(Duration, Duration),
}

/// The schedule of the GPU's start-up. Each time counts from `since`.
pub(super) struct Startup {
    /// When the start-up began. The first start-up begins at the driver's first read, because a
    /// guest takes a long time to find a new GPU.
    since: Option<Duration>,
    firewall: Duration,
    ready: Duration,
    halted: Duration,
    asked: bool,
    /// Whether the driver has read that the boot firmware is done.
    pub ready_seen: bool,
}

impl Startup {
    pub fn new(faults: &FaultSet, since: Option<Duration>) -> Self {
        let time = |kind, default| faults.held(kind).map(|fault| fault.millis(default));
        let firewall = time(FaultKind::BarFirewall, 1500);
        let usual = since.or(firewall).map_or(Duration::ZERO, |_| RESET_TIME);
        let ready = firewall.unwrap_or_default() + time(FaultKind::SlowBoot, 6000).unwrap_or(usual);
        Self {
            since,
            firewall: firewall.unwrap_or_default(),
            ready,
            halted: ready + time(FaultKind::LateHalt, 500).unwrap_or_default(),
            asked: false,
            ready_seen: false,
        }
    }
}

impl Gpu {
    /// Clears the state that survives a function level reset but not a bus reset.
    pub(super) fn clear_bus_state(&mut self) {
        self.bus_scratch = 0;
        self.rm.end_faults_cured_by_bus_reset();
    }

    /// Turns the GPU off and on, which also clears the state that survives resets.
    pub(super) fn power_cycle(&mut self) {
        self.clear_bus_state();
        self.sec_fault = None;
        self.power_on();
        self.cells = Default::default();
    }

    /// Starts the GPU with the state that it has after a reset.
    pub(super) fn power_on(&mut self) {
        self.stop_firmware(Phase::Off);
        self.disconnect_bar1();
        let startup = Startup::new(&self.faults, Some(self.now()));
        self.hw = Hardware::new(&self.config, startup);
        self.image_check = None;
        self.cells.reset();
        self.rm.reset();
    }

    /// Counts a reset or power loss that hits a firmware which the driver could have unloaded.
    pub(super) fn count_missed_unload(&mut self) {
        let session = &self.hw.session;
        let healthy = session.phase == Phase::Running && !session.may_abandon_command;
        self.report.resets_without_unload += u64::from(healthy);
    }

    fn uptime(&mut self) -> Duration {
        let now = self.now();
        now - *self.hw.startup.since.get_or_insert(now)
    }

    pub(super) fn firewall_up(&mut self) -> bool {
        self.uptime() < self.hw.startup.firewall
    }

    /// Returns the boot firmware's progress. The driver's first read never finds the boot complete.
    pub(super) fn readiness(&mut self) -> u32 {
        if self.firmware.fmc.is_some() && self.faults.held(FaultKind::FspBootError).is_some() {
            return 0x09;
        }
        let uptime = self.uptime();
        let ready = std::mem::replace(&mut self.hw.startup.asked, true)
            && uptime >= self.hw.startup.ready
            && self.faults.held(FaultKind::NotReady).is_none();
        self.hw.startup.ready_seen |= ready;
        if ready {
            0xff
        } else {
            0x03
        }
    }

    /// Returns when the boot firmware finishes, or `None` if it has not started or never finishes.
    pub(super) fn boot_firmware_due(&self) -> Option<Duration> {
        let Startup { since, ready, .. } = self.hw.startup;
        let finishes = self.faults.held(FaultKind::NotReady).is_none();
        finishes.then_some(since? + ready)
    }

    /// Returns whether the boot firmware (GFW) is still running on the GSP's falcon.
    pub(super) fn gfw_running(&mut self) -> bool {
        self.firmware.booters.is_some() && self.uptime() < self.hw.startup.halted
    }

    pub(super) fn is_gone(&self) -> bool {
        matches!(self.link, Link::OffBus | Link::NeverReturned)
    }

    pub(super) fn is_frozen(&self) -> bool {
        matches!(self.link, Link::Frozen(_, until) if self.now() < until)
    }

    pub(super) fn cut_link(&mut self, link: Link) {
        self.stop_firmware(Phase::Off);
        self.disconnect_bar1();
        self.hw.load = None;
        self.hw.tasks.clear();
        self.link = link;
    }

    /// Shuts the chip down, and records the causes in configuration space.
    pub(super) fn security_fault(&mut self, fault: Fault) {
        let gsp_lockstep = match self.config.chip.family() {
            Family::Hopper => 1 << 6,
            Family::Gb10x | Family::Gb20x => 1 << 18,
            _ => return,
        };
        self.cut_link(self.link);
        self.sec_fault = Some(fault.or(gsp_lockstep));
    }

    pub(super) fn freeze_link(&mut self, grace: Duration) {
        if self.hw.session.phase.is_working() {
            self.stop_firmware(Phase::Hung);
        }
        self.disconnect_bar1();
        if !self.is_gone() {
            self.link = Link::Frozen(self.now() + grace, Duration::MAX);
        }
    }

    /// Lets a frozen link recover after a bus reset.
    pub(super) fn retrain_link(&mut self) {
        if self.is_frozen() {
            self.link = Link::Frozen(self.now(), self.now() + TRAINING_TIME);
        }
    }

    /// Returns whether an access reaches BAR0, and complains if the driver should not have made it.
    pub(super) fn bar0_answers(&mut self) -> bool {
        match self.link {
            Link::OffBus | Link::NeverReturned => return false,
            Link::Frozen(known, _) if self.is_frozen() => {
                self.report.frozen_accesses += 1;
                if self.now() >= known {
                    self.complain("BAR0 was accessed while the link was frozen".into());
                }
                return false;
            }
            _ => {}
        }
        if self.pci.in_d3() {
            self.complain("BAR0 was accessed while the GPU was in D3hot".into());
            return false;
        }
        !self.firewall_up()
    }

    pub(super) fn fall_asleep(&mut self) {
        self.report.sleeps += 1;
        if self.faults.strike(FaultKind::PowerLoss).is_some() {
            self.count_missed_unload();
            self.power_cycle();
            self.hw.unpowered = true;
        }
    }

    pub(super) fn wake_up(&mut self) {
        if self.hw.unpowered {
            self.power_on();
        }
    }
}
