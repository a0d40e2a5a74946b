// SPDX-License-Identifier: GPL-2.0

//! All that is read from a running GPU in order to judge it.

use nvgsp::memory::{RemappedRows, RetiredPages, SpareRows};
use nvgsp::{ecc, nvlink, pcie, sensors::Throttle};
use nvgsp::{Device, Error, Gpu, RecoveryAction, Uuid, Xid};
use nvgsp_host::failure::{Failure, Kind};
use std::{io, thread};

/// Why there is no value.
#[derive(Clone, Debug)]
pub enum NoValue {
    /// The board has no such thing.
    Absent,
    Unreadable(Failure),
}

pub type Reading<T> = Result<T, NoValue>;

/// A counter's name, and its value.
pub type Count = (&'static str, u64);

#[derive(Clone)]
pub struct Facts {
    pub uuid: Option<Uuid>,
    pub reset_required: Reading<bool>,
    pub drain_and_reset: Reading<bool>,
    pub rows: Reading<RemappedRows>,
    pub spare_rows: Reading<SpareRows>,
    pub pages: Reading<RetiredPages>,
    pub ecc_stored: Reading<bool>,
    pub ecc_active: Reading<bool>,
    pub volatile: Reading<ecc::Counts>,
    pub aggregate: Reading<ecc::Aggregate>,
    /// The link's lanes, the most that the GPU takes, and the most that its port takes.
    pub lanes: [Option<u8>; 3],
    pub pcie_errors: Reading<Vec<Count>>,
    pub nvlinks: Reading<Vec<nvlink::Link>>,
    /// Over all links.
    pub nvlink_errors: Reading<Vec<Count>>,
    pub throttle: Reading<Throttle>,
    pub recovery_action: Reading<RecoveryAction>,
    pub xids: Reading<Vec<Xid>>,
    pub recoveries: Reading<u64>,
    pub last_error: Option<String>,
}

/// Asks the firmware until it fails to answer, so that a hung one costs a single timeout.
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
        // Enumerating a bus sends unsupported requests, so every device has seen some.
        let telling = pcie::Counter::ALL
            .iter()
            .filter(|&&c| c != pcie::Counter::UNSUPPORTED_REQUESTS);
        present(telling.map(|&counter| {
            self.ask(|device| Ok((counter.name(), device.pcie_errors(counter)?.into())))
        }))
    }

    fn nvlink_errors(&mut self, links: &[nvlink::Link]) -> Reading<Vec<Count>> {
        // A link that leads nowhere may be held in reset, with no counters to read.
        let mut links = links.to_vec();
        links.retain(nvlink::Link::is_in_use);
        if links.is_empty() {
            return Err(NoValue::Absent);
        }
        present(nvlink::Counter::ALL.iter().map(|&counter| {
            let counts = self.ask(|device| device.nvlink_errors(&links, counter))?;
            Ok((
                counter.name(),
                counts.into_iter().fold(0, u64::saturating_add),
            ))
        }))
    }
}

/// The counters that the board has, of which there must be some.
fn present(counts: impl Iterator<Item = Reading<Count>>) -> Reading<Vec<Count>> {
    let offered = counts.filter(|count| !matches!(count, Err(NoValue::Absent)));
    Some(offered.collect::<Reading<Vec<_>>>()?)
        .filter(|counts| !counts.is_empty())
        .ok_or(NoValue::Absent)
}

/// One of the driver's files in sysfs.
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

impl Facts {
    pub fn gather(gpu: &Gpu, device: &Device) -> Self {
        let mut firmware = Firmware {
            device,
            silence: None,
        };
        let nvlinks = firmware.ask(Device::nvlinks);
        thread::scope(|scope| {
            // The sensors need a while after their first reader, which can pass meanwhile.
            if firmware.silence.is_none() {
                let _ = thread::Builder::new().spawn_scoped(scope, || gpu.throttle());
            }
            Self::ask(gpu, firmware, nvlinks)
        })
    }

    fn ask(gpu: &Gpu, mut firmware: Firmware<'_>, nvlinks: Reading<Vec<nvlink::Link>>) -> Self {
        // The driver's own records come last, so that they include what the questions stirred up.
        Self {
            uuid: firmware.device.info().uuid.map(Uuid),
            reset_required: firmware.ask(Device::reset_required),
            drain_and_reset: firmware.ask(Device::drain_and_reset_recommended),
            rows: firmware.ask(Device::remapped_rows),
            spare_rows: firmware.ask(Device::spare_rows),
            pages: firmware.ask(Device::retired_pages),
            ecc_stored: firmware
                .ask(Device::ecc_configuration)
                .map(|modes| modes.configured),
            ecc_active: firmware.ask(Device::ecc_active),
            volatile: firmware.ask(Device::ecc_volatile),
            aggregate: firmware.ask(Device::ecc_aggregate),
            lanes: [
                gpu.pcie_link(),
                gpu.pcie_max_link(),
                gpu.pcie_port_max_link(),
            ]
            .map(|link| link.width),
            pcie_errors: firmware.pcie_errors(),
            nvlink_errors: nvlinks
                .clone()
                .and_then(|links| firmware.nvlink_errors(&links)),
            nvlinks,
            throttle: match firmware.silence {
                Some(silence) => Err(NoValue::Unreadable(silence)),
                None => attribute(gpu, "throttle_reasons", gpu.throttle()),
            },
            recovery_action: attribute(gpu, "recovery_action", gpu.recovery_action()),
            xids: attribute(gpu, "xids", gpu.xids()),
            recoveries: attribute(gpu, "recoveries", gpu.recoveries()),
            last_error: gpu.last_error(),
        }
    }
}
