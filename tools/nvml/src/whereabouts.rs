// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Who has the GPU at an address, which tells one that is lent from one that is lost.

use crate::error::Result;
use crate::lock;
use nvgsp::{Address, Gpu, State, System, Uuid, DRIVER};
use nvgsp_host::{lookup, lost};
use std::collections::BTreeMap;
use std::os::unix::fs::MetadataExt;
use std::sync::Mutex;
use std::time::{Duration, Instant};
use std::{io, thread};

/// A GPU between two drivers looks like one whose probe has failed, but not for this long.
const GRACE: Duration = Duration::from_secs(2);
const PAUSE: Duration = Duration::from_millis(20);

/// Since when each GPU has been [`Whereabouts::InDoubt`].
static DOUBTED: Mutex<BTreeMap<Address, Instant>> = Mutex::new(BTreeMap::new());

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Whereabouts {
    /// nvgsp has started it.
    Held(State, Option<Uuid>),
    /// It is with another driver, or on its way there or back.
    Lent,
    /// It is lost, unless that changes in a moment.
    InDoubt,
    /// It has left the bus, or nvgsp should have it and has not.
    Lost,
}

/// A number for nvgsp's present hold on a GPU that it has started. Each probe gives a new one.
pub fn binding(gpu: &Gpu) -> Option<u64> {
    let folder = gpu.path("nvgsp").metadata().ok()?;
    // The fwctl device is the last thing to come, and the driver's link the first to go.
    (gpu.path("fwctl").exists() && gpu.is_bound()).then(|| folder.ino())
}

/// Whether `gspctl check` expects it too.
pub fn is_expected(gpu: &Gpu) -> bool {
    lookup::ours(&System::new()).contains(&gpu.address())
}

fn held(gpu: &Gpu) -> io::Result<Whereabouts> {
    let uuid = match gpu.uuid() {
        Err(error) if error.raw_os_error() == Some(libc::ENODATA) => None,
        uuid => Some(uuid?),
    };
    Ok(Whereabouts::Held(gpu.state()?, uuid))
}

fn not_held(gpu: &Gpu) -> Whereabouts {
    let system = System::new();
    if !gpu.path("").exists() || lost::why(&system, gpu.address()).is_some() {
        return Whereabouts::Lost;
    }
    let is_dead = || !gpu.is_powered_off() && gpu.answers().is_ok_and(|answers| !answers);
    let is_reserved = || {
        let driver = gpu.read("driver_override").unwrap_or_default();
        !["", "(null)", DRIVER].contains(&driver.as_str())
    };
    let in_doubt = match gpu.driver() {
        Some(driver) => lookup::is_vfio(&driver) && is_dead(),
        // nvgsp is still unloading the firmware.
        None if gpu.path("nvgsp").exists() => false,
        None => is_dead() || !is_reserved() && (is_expected(gpu) || !system.driver_loaded()),
    };
    match in_doubt {
        true => Whereabouts::InDoubt,
        false => Whereabouts::Lent,
    }
}

/// Where it is at this moment.
pub fn glance(gpu: &Gpu) -> Result<Whereabouts> {
    // The state of a GPU that is being unbound is `gone`, so it counts only within one binding.
    let held = binding(gpu).and_then(|before| {
        let held = held(gpu);
        (binding(gpu) == Some(before)).then_some(held)
    });
    let found = held.transpose()?.unwrap_or_else(|| not_held(gpu));
    let mut doubted = lock(&DOUBTED);
    if found != Whereabouts::InDoubt {
        doubted.remove(&gpu.address());
        return Ok(found);
    }
    let since = doubted.entry(gpu.address()).or_insert_with(Instant::now);
    Ok(match since.elapsed() < GRACE {
        true => found,
        false => Whereabouts::Lost,
    })
}

/// Where it is, once there is no doubt.
pub fn settle(gpu: &Gpu) -> Result<Whereabouts> {
    loop {
        match glance(gpu)? {
            Whereabouts::InDoubt => thread::sleep(PAUSE),
            found => return Ok(found),
        }
    }
}
