// SPDX-License-Identifier: GPL-2.0

//! Reads the facts about a running GPU that the rules judge.

use crate::catalogue;
use nvgsp::memory::{RemappedRows, RetiredPages, SpareRows};
use nvgsp::{ecc, mig, nvlink, pcie, sensors::Throttle};
use nvgsp::{Device, Error, Gpu, RecoveryAction, System, Xid};
use nvgsp_host::failure::{Failure, Kind};
use serde::{Deserialize, Serialize};
use std::{io, thread};

pub(crate) const ECC_MODE: &str = "ecc_mode";
pub(crate) const ROWS: &str = "remapped_rows";
pub(crate) const PAGES: &str = "retired_pages";

/// The reason why a fact has no value.
#[derive(Clone, Debug)]
pub enum NoValue {
    /// The GPU does not have the feature.
    Absent,
    Unreadable(Failure),
}

pub type Reading<T> = Result<T, NoValue>;

/// A counter's name, and its value.
pub type Count = (&'static str, u64);

/// A PCIe lane count or generation: the link's value, and the maximum of the GPU and of its port.
#[derive(Clone, Copy, Debug)]
pub struct Span {
    pub link: u64,
    pub gpu: u64,
    pub port: Option<u64>,
}

#[derive(Clone, Debug)]
pub struct Facts {
    pub reset_required: Reading<bool>,
    pub drain_and_reset: Reading<bool>,
    pub rows: Reading<RemappedRows>,
    pub spare_rows: Reading<SpareRows>,
    pub pages: Reading<RetiredPages>,
    pub ecc_stored: Reading<bool>,
    pub ecc: Reading<ecc::Status>,
    pub volatile: Reading<ecc::Counts>,
    pub aggregate: Reading<ecc::Aggregate>,
    pub mig: Reading<mig::Mode>,
    pub vbios: Reading<String>,
    pub inforom: Reading<String>,
    pub lanes: Reading<Span>,
    /// The highest generation that the link can use. An idle GPU lowers the current one.
    pub generation: Reading<Span>,
    pub pcie_errors: Reading<Vec<Count>>,
    pub nvlinks: Reading<Vec<nvlink::Link>>,
    /// The counters of the links that are in use, added up. The fatal errors are not among them.
    pub nvlink_errors: Reading<Vec<Count>>,
    /// Each link that has counted fatal errors, whether it is up or down, with its count.
    pub nvlink_fatal: Reading<Vec<(nvlink::Link, u64)>>,
    /// The chip's id, such as 0x180.
    pub chip_id: u32,
    pub throttle: Reading<Throttle>,
    pub past: Past,
}

/// The driver's history of a GPU. It can be read without waking a suspended GPU.
#[derive(Clone, Debug)]
pub struct Past {
    pub recovery_action: Reading<RecoveryAction>,
    /// The Xids since the last reset.
    pub xids: Reading<Vec<Xid>>,
    /// The uncorrected ECC errors of earlier boots of the firmware, since the last reset.
    pub uncorrected: Reading<u64>,
    /// The lifetime count of uncorrected ECC errors right after the last reset.
    pub uncorrected_baseline: Option<u64>,
    /// The token that acknowledges these facts to the driver once they have been stored, or `None`
    /// if there is nothing to acknowledge.
    pub unread: Option<u64>,
    pub bad_vram: Reading<bool>,
    /// The times of the firmware's crashes, in nanoseconds since 1970. `Absent` if the driver is
    /// too old to keep them.
    pub crashes: Reading<Vec<u64>>,
    pub recoveries: Reading<u64>,
    pub last_error: Option<String>,
    /// Why the last attempt at a reset did not reset the GPU, if it did not.
    pub not_reset: Option<&'static str>,
    pub epoch: Epoch,
}

/// Identifies the period between two resets of a GPU, without relying on a clock.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Epoch {
    /// The kernel's `boot_id`.
    pub boot: Option<String>,
    /// When the driver began its history of the GPU. `resets` counts from 0 in each history.
    pub history: u64,
    pub resets: u64,
}

impl Epoch {
    pub fn is_after(&self, then: &Self) -> bool {
        let rebooted = matches!((&self.boot, &then.boot), (Some(a), Some(b)) if a != b);
        let before = match self.history == then.history {
            true => then.resets,
            false => 0,
        };
        rebooted || self.resets > before
    }
}

/// Queries the firmware, and skips all further queries once one gets no answer, so that a hung
/// firmware costs only one timeout.
struct Firmware<'a> {
    device: &'a Device,
    silence: Option<Failure>,
}

impl Firmware<'_> {
    fn ask<T>(&mut self, question: impl FnOnce(&Device) -> Result<T, Error>) -> Reading<T> {
        if let Some(silence) = &self.silence {
            return Err(NoValue::Unreadable(silence.clone()));
        }
        question(self.device).map_err(|error| {
            if error.is_unsupported() {
                return NoValue::Absent;
            }
            let failure = Failure::from(error);
            if failure.kind == Kind::Unhealthy {
                self.silence = Some(failure.clone());
            }
            NoValue::Unreadable(failure)
        })
    }

    fn pcie_errors(&mut self) -> Reading<Vec<Count>> {
        // Skip unsupported requests, because enumerating the PCI bus causes some on every device.
        let telling = pcie::Counter::ALL
            .iter()
            .filter(|&&c| c != pcie::Counter::UNSUPPORTED_REQUESTS);
        present(telling.map(|&counter| {
            self.ask(|device| Ok((counter.name(), device.pcie_errors(counter)?.into())))
        }))
    }

    fn nvlink_errors(&mut self, links: &[nvlink::Link]) -> Reading<Vec<Count>> {
        // Skip unconnected links. They may be held in reset, and then have no counters to read.
        let mut links = links.to_vec();
        links.retain(nvlink::Link::is_in_use);
        if links.is_empty() {
            return Err(NoValue::Absent);
        }
        let counters = nvlink::Counter::ALL.iter();
        present(
            counters
                .filter(|&&c| c != nvlink::Counter::Fatal)
                .map(|&counter| {
                    let counts = self.ask(|device| device.nvlink_errors(&links, counter))?;
                    Ok((
                        counter.name(),
                        counts.into_iter().fold(0, u64::saturating_add),
                    ))
                }),
        )
    }

    fn nvlink_fatal(&mut self, links: &[nvlink::Link]) -> Reading<Vec<(nvlink::Link, u64)>> {
        let mut found = Vec::new();
        for &link in links {
            match self.ask(|device| device.nvlink_errors(&[link], nvlink::Counter::Fatal)) {
                Ok(counts) => found.extend(counts.into_iter().map(|count| (link, count))),
                // The firmware may refuse queries about a link that is down.
                Err(NoValue::Unreadable(why)) if why.status.is_some() && !link.state.is_up() => {}
                Err(NoValue::Absent) => {}
                Err(unreadable) => return Err(unreadable),
            }
        }
        found.retain(|&(_, count)| count > 0);
        Ok(found)
    }
}

/// Collects the counters that the GPU has. Returns `Absent` if it has none of them.
fn present(counts: impl Iterator<Item = Reading<Count>>) -> Reading<Vec<Count>> {
    let offered = counts.filter(|count| !matches!(count, Err(NoValue::Absent)));
    Some(offered.collect::<Reading<Vec<_>>>()?)
        .filter(|counts| !counts.is_empty())
        .ok_or(NoValue::Absent)
}

/// Converts the result of reading the driver's sysfs attribute `name` to a [`Reading`].
fn attribute<T>(gpu: &Gpu, name: &str, value: io::Result<T>) -> Reading<T> {
    value.map_err(|error| {
        let failure = Failure::io("read", &gpu.path("nvgsp").join(name), &error);
        match (error.raw_os_error(), error.kind()) {
            (Some(libc::ENODATA), _) => NoValue::Absent,
            (_, io::ErrorKind::NotFound | io::ErrorKind::InvalidData) => {
                NoValue::Unreadable(failure.hint("load the nvgsp that came with this gspctl"))
            }
            _ => NoValue::Unreadable(failure),
        }
    })
}

impl Past {
    pub fn read(system: &System, gpu: &Gpu) -> Self {
        // Read the token first, so that it cannot acknowledge a fault that occurs during the other
        // reads.
        let unread = gpu.unread();
        let history = gpu.history_start();
        // An old driver may still be loaded after an upgrade. It knows only the firmware's last
        // boot.
        let is_old = matches!(&history, Err(error) if error.kind() == io::ErrorKind::NotFound);
        let (xids, bad_vram, crashes, resets) = if is_old {
            let mut xids = attribute(gpu, "xids", gpu.xids());
            xids.iter_mut()
                .for_each(|xids| xids.retain(|xid| xid.count_since_boot > 0));
            (
                xids,
                Err(NoValue::Absent),
                Err(NoValue::Absent),
                gpu.recoveries(),
            )
        } else {
            (
                attribute(gpu, "xids_since_reset", gpu.xids_since_reset()),
                attribute(gpu, "bad_vram", gpu.bad_vram()),
                attribute(gpu, "crash_times", gpu.crash_times()),
                gpu.resets(),
            )
        };
        let last_reset = gpu.last_reset().ok();
        let recovery_action = attribute(gpu, "recovery_action", gpu.recovery_action());
        let uncorrected = match gpu.uncorrected_errors() {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Err(NoValue::Absent),
            count => attribute(gpu, "uncorrected_errors", count),
        };
        let is_complete =
            recovery_action.is_ok() && xids.is_ok() && uncorrected.is_ok() && crashes.is_ok();
        Self {
            recovery_action,
            xids,
            uncorrected,
            uncorrected_baseline: gpu.uncorrected_baseline().ok(),
            unread: unread.ok().filter(|&token| token != 0 && is_complete),
            bad_vram,
            crashes,
            recoveries: attribute(gpu, "recoveries", gpu.recoveries()),
            last_error: gpu.last_error(),
            not_reset: last_reset.and_then(|last| last.reason()),
            epoch: Epoch {
                boot: system.read("/proc/sys/kernel/random/boot_id").ok(),
                history: history.unwrap_or(0),
                resets: resets.unwrap_or(0),
            },
        }
    }
}

fn lanes(gpu: &Gpu) -> Reading<Span> {
    let links = [
        gpu.pcie_link(),
        gpu.pcie_max_link(),
        gpu.pcie_port_max_link(),
    ];
    match links.map(|link| link.width.map(u64::from)) {
        [Some(link), Some(gpu), port] => Ok(Span { link, gpu, port }),
        [None, None, _] => Err(NoValue::Absent),
        _ => Err(NoValue::Unreadable(Failure::new(
            Kind::Failed,
            "the kernel does not know the link's width",
        ))),
    }
}

impl Facts {
    pub fn gather(system: &System, gpu: &Gpu, device: &Device) -> Self {
        let mut firmware = Firmware {
            device,
            silence: None,
        };
        let nvlinks = firmware.ask(Device::nvlinks);
        thread::scope(|scope| {
            // The first read of a sensor is slow, so start one now, in parallel with the other
            // queries.
            if firmware.silence.is_none() {
                let _ = thread::Builder::new().spawn_scoped(scope, || gpu.throttle());
            }
            Self::ask(system, gpu, firmware, nvlinks)
        })
    }

    fn ask(
        system: &System,
        gpu: &Gpu,
        mut firmware: Firmware<'_>,
        nvlinks: Reading<Vec<nvlink::Link>>,
    ) -> Self {
        let (stored, ecc) = (
            firmware.ask(Device::ecc_configuration),
            firmware.ask(Device::ecc_status),
        );
        // Skip the counts of a GPU without ECC. Its firmware reports zeros, which prove nothing.
        let (volatile, aggregate) = match (&stored, &ecc) {
            (Err(NoValue::Absent), Err(NoValue::Absent)) => {
                (Err(NoValue::Absent), Err(NoValue::Absent))
            }
            _ => (
                firmware.ask(Device::ecc_volatile),
                firmware.ask(Device::ecc_aggregate),
            ),
        };
        Self {
            reset_required: firmware.ask(Device::reset_required),
            drain_and_reset: firmware.ask(Device::drain_and_reset_recommended),
            rows: firmware.ask(Device::remapped_rows),
            spare_rows: firmware.ask(Device::spare_rows),
            pages: firmware.ask(Device::retired_pages),
            ecc_stored: stored.map(|modes| modes.configured),
            ecc,
            volatile,
            aggregate,
            mig: firmware
                .ask(Device::mig_mode)
                .and_then(|mode| mode.ok_or(NoValue::Absent)),
            vbios: firmware.ask(Device::vbios_version),
            inforom: firmware.ask(Device::inforom_version),
            lanes: lanes(gpu),
            generation: firmware.ask(Device::pcie_generations).map(|most| Span {
                link: most.link_max.into(),
                gpu: most.gpu_max.into(),
                port: gpu.pcie_port_max_link().generation().map(u64::from),
            }),
            pcie_errors: firmware.pcie_errors(),
            nvlink_errors: nvlinks
                .clone()
                .and_then(|links| firmware.nvlink_errors(&links)),
            nvlink_fatal: nvlinks
                .clone()
                .and_then(|links| firmware.nvlink_fatal(&links)),
            nvlinks,
            chip_id: firmware.device.info().chip_id,
            throttle: match firmware.silence {
                Some(silence) => Err(NoValue::Unreadable(silence)),
                None => attribute(gpu, "throttle_reasons", gpu.throttle()),
            },
            // Read this last, so that it includes any fault that the queries above provoked.
            past: Past::read(system, gpu),
        }
    }

    /// Returns the modes and versions that a VM can change permanently, with their keys in a
    /// record.
    pub(crate) fn settings(&self) -> [(&'static str, Reading<String>); 4] {
        let ecc = match &self.ecc_stored {
            Err(NoValue::Absent) => self.ecc.clone().map(|status| status.active),
            stored => stored.clone(),
        };
        [
            (ECC_MODE, ecc.map(|on| on_or_off(on).into())),
            ("mig_mode", self.mig.clone().map(|mode| mode.name().into())),
            ("vbios", self.vbios.clone()),
            ("inforom", self.inforom.clone()),
        ]
    }

    /// Returns the GPU's lifetime counts of ECC errors and memory repairs, with their keys in a
    /// record.
    pub(crate) fn wear(&self) -> Vec<(&'static str, Reading<u64>)> {
        let errors = ecc::Counts::default().named().into_iter().enumerate();
        let errors = errors.map(|(index, (name, _))| {
            let counts = self.aggregate.clone().map(|record| record.counts.named());
            (name, counts.map(|counts| counts[index].1))
        });
        let repairs = [
            (ROWS, self.rows.clone().map(|all| all.rows.len() as u64)),
            (PAGES, self.pages.clone().map(|all| all.pages.len() as u64)),
        ];
        errors.chain(repairs).collect()
    }

    /// Returns a mask with one bit for each NVLink that is up.
    pub(crate) fn nvlinks_up(&self) -> Reading<u64> {
        let links = self.nvlinks.as_ref().map_err(NoValue::clone)?;
        let up = links.iter().filter(|link| link.state.is_up());
        Ok(up.fold(0, |mask, link| mask | (1 << link.id)))
    }

    /// Returns the count of the fatal NVLink errors that call for a reset.
    ///
    /// Before NVLink 5, a link that is up again has been retrained since its error.
    pub fn grave_nvlink_errors(&self) -> Reading<u64> {
        const FIRST_WITH_NVLINK_5: u32 = 0x1a0;

        let links = self.nvlink_fatal.as_ref().map_err(NoValue::clone)?.iter();
        let grave =
            links.filter(|(link, _)| self.chip_id >= FIRST_WITH_NVLINK_5 || !link.state.is_up());
        Ok(grave.map(|&(_, count)| count).sum())
    }

    /// Returns whether an NVLink has failed on an A100 or H100, whose function level reset does not
    /// reset all of NVLink.
    pub fn needs_bus_reset(&self) -> bool {
        const A100_AND_H100: [u32; 2] = [0x170, 0x180];

        let (mut links, mut xids) = (
            self.nvlinks.iter().flatten(),
            self.past.xids.iter().flatten(),
        );
        A100_AND_H100.contains(&self.chip_id)
            && (links.any(|link| link.state == nvlink::LinkState::FAULT)
                || xids.any(|xid| catalogue::is_nvlink_failure(xid.number))
                || self.grave_nvlink_errors().is_ok_and(|count| count > 0))
    }

    /// Returns a warning if memory errors cannot be detected, because ECC is off or absent.
    pub(crate) fn caveat(&self) -> Option<&'static str> {
        match &self.ecc {
            Ok(status) if !status.active => {
                Some("ECC is off, so the health of its memory is unknown")
            }
            Err(NoValue::Absent) => Some("it has no ECC, so the health of its memory is unknown"),
            _ => None,
        }
    }
}

pub(crate) fn on_or_off(on: bool) -> &'static str {
    if on {
        "on"
    } else {
        "off"
    }
}
