// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Finds out which driver has the GPU at an address, in order to tell a GPU that is passed through
//! to a VM from a GPU that is lost.

use crate::error::Result;
use crate::lock;
use nvgsp::{Address, Gpu, State, System, Uuid, DRIVER};
use nvgsp_host::{lookup, lost};
use std::collections::BTreeMap;
use std::os::unix::fs::MetadataExt;
use std::sync::Mutex;
use std::time::{Duration, Instant};
use std::{io, thread};

/// How long a GPU may be without a driver before it counts as lost. Until then, a GPU that is
/// moving between two drivers cannot be told from a GPU whose probe failed.
const GRACE: Duration = Duration::from_secs(2);
const PAUSE: Duration = Duration::from_millis(20);

/// The time at which each GPU was first found to be [`Presence::Pending`].
static PENDING_SINCE: Mutex<BTreeMap<Address, Instant>> = Mutex::new(BTreeMap::new());

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Presence {
    /// The GPU is bound to nvgsp, and its probe has finished.
    Bound(State, Option<Uuid>),
    /// The GPU is bound to another driver, or is moving to or from that driver.
    OtherDriver,
    /// The GPU looks lost, but its grace period has not ended yet.
    Pending,
    /// The GPU has left the PCI bus, or should be bound to nvgsp and is not.
    Lost,
}

/// Returns a number that identifies the GPU's current binding to nvgsp, or `None` if the GPU is not
/// fully bound. Each probe gives a new number.
pub fn binding_id(gpu: &Gpu) -> Option<u64> {
    let folder = gpu.path("nvgsp").metadata().ok()?;
    // A probe creates the fwctl device last, and an unbind removes the `driver` link first.
    (gpu.path("fwctl").exists() && gpu.is_bound()).then(|| folder.ino())
}

/// Returns whether the GPU should be bound to nvgsp, by the rule that `gspctl check` uses.
pub fn is_expected(gpu: &Gpu) -> bool {
    lookup::ours(&System::new()).contains(&gpu.address())
}

fn held(gpu: &Gpu) -> io::Result<Presence> {
    let uuid = match gpu.uuid() {
        Err(error) if error.raw_os_error() == Some(libc::ENODATA) => None,
        uuid => Some(uuid?),
    };
    Ok(Presence::Bound(gpu.state()?, uuid))
}

fn not_bound(gpu: &Gpu) -> Presence {
    let system = System::new();
    if !gpu.path("").exists() || lost::why(&system, gpu.address()).is_some() {
        return Presence::Lost;
    }
    let is_dead = || !gpu.is_powered_off() && gpu.answers().is_ok_and(|answers| !answers);
    let is_reserved = || {
        let driver = gpu.read("driver_override").unwrap_or_default();
        !["", "(null)", DRIVER].contains(&driver.as_str())
    };
    let pending = match gpu.driver() {
        Some(driver) => lookup::is_vfio(&driver) && is_dead(),
        // nvgsp is still unloading the firmware.
        None if gpu.path("nvgsp").exists() => false,
        None => is_dead() || !is_reserved() && (is_expected(gpu) || !system.driver_loaded()),
    };
    match pending {
        true => Presence::Pending,
        false => Presence::OtherDriver,
    }
}

/// Returns the GPU's current status, without waiting for a grace period to end.
pub fn poll(gpu: &Gpu) -> Result<Presence> {
    // An unbind also sets the state to `gone`, so use the state only if the binding did not change.
    let held = binding_id(gpu).and_then(|before| {
        let held = held(gpu);
        (binding_id(gpu) == Some(before)).then_some(held)
    });
    let found = held.transpose()?.unwrap_or_else(|| not_bound(gpu));
    let mut pending_since = lock(&PENDING_SINCE);
    if found != Presence::Pending {
        pending_since.remove(&gpu.address());
        return Ok(found);
    }
    let since = pending_since
        .entry(gpu.address())
        .or_insert_with(Instant::now);
    Ok(match since.elapsed() < GRACE {
        true => found,
        false => Presence::Lost,
    })
}

/// Returns the GPU's status, after waiting for as long as that is [`Presence::Pending`].
pub fn settle(gpu: &Gpu) -> Result<Presence> {
    loop {
        match poll(gpu)? {
            Presence::Pending => thread::sleep(PAUSE),
            found => return Ok(found),
        }
    }
}
