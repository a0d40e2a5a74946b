// SPDX-License-Identifier: GPL-2.0

//! Wipes VRAM. A wipe writes random words (markers) throughout VRAM, overwrites VRAM if that was
//! requested, resets the GPU, and reports which markers survived. User space decides what the
//! report means.
//!
//! A wipe may take minutes. It therefore consists of short steps, and holds no lock between them.

mod clearing;
mod markers;
mod overwrite;
mod places;
mod report;
mod request;
mod summary;

pub(crate) use report::{Phase, Progress, Report, Stop};
pub(crate) use request::Request;
pub(crate) use summary::Summary;

use kernel::{prelude::*, time::Delta};

use crate::{
    abi::raw,
    gpu::{
        memory,
        reset::{Outcome, Reset},
        Gpu,
    },
    gsp::rm::{vram::Map, Rm},
    sys::wait::Deadline,
};
use clearing::Clearing;
use markers::Markers;
use overwrite::Attempt;

/// A wipe's access to the GPU. Each method that can fail does so once the wipe has been cancelled.
pub(crate) trait Session {
    fn gpu(&self) -> &Gpu;

    /// Runs `work` with exclusive use of the GPU, and passes it the firmware's RM and static info.
    ///
    /// An unbind or a suspend waits for `work`, so it must be brief. All steps between two calls of
    /// [`Self::reset`] meet the same boot of the firmware.
    fn step<T>(
        &self,
        work: impl FnOnce(&mut Rm<'_>, &raw::gsp_static_info) -> Result<T>,
    ) -> Result<T, Stop>;

    /// Returns the time since the firmware booted.
    fn uptime(&self) -> Result<Delta, Stop>;

    fn sleep_until(&self, end: Deadline) -> Result<(), Stop>;

    /// Resets the GPU and boots the firmware.
    ///
    /// A wipe that has been killed or interrupted still starts the reset. A wipe that must make way
    /// for the system's sleep does not.
    fn reset(&mut self) -> Result<Reset, Stop>;

    /// Records that the wipe is in `phase`, and has done `done` of its `total` bytes.
    fn show_progress(&self, phase: Phase, done: u64, total: u64);

    /// Returns the phase that was last recorded.
    fn phase(&self) -> Phase;
}

/// Carries out `request`, and fills in `report`.
pub(crate) fn run(session: &mut impl Session, request: &Request, report: &mut Report) {
    report.id = request.id;
    report.stop = wipe(session, request, report).err();
    report.phase = session.phase();
    // Reset the GPU even if the wipe failed earlier. The reset also completes a pending memory
    // repair and recovers a failed firmware, so that the next request can succeed.
    if request.sample.is_none() && !report.has_asked_for_reset {
        let _ = reset(session, report);
    }
}

#[inline(never)]
fn wipe(session: &mut impl Session, request: &Request, report: &mut Report) -> Result<(), Stop> {
    let map = read_map(session)?;
    report.retired_pages = map.retired_pages;
    if map.repair_pending {
        return Err(Stop::RepairPending);
    }
    let space = map.free().first_part(request.sample.unwrap_or(u64::MAX));
    let (usable_size, vram_size) =
        session.step(|_, info| Ok((memory::vram_size(session.gpu())?, info.vram_size)))?;
    report.vram_size = vram_size;
    if map.free().end() > usable_size {
        return Err(Stop::BadMap);
    }
    // Wait for the clearing from an earlier reset, so that it is not mistaken for this wipe's.
    report.before = Clearing::wait(session, map.has_ecc)?;

    let markers = Markers::new(space, &request.suspects);
    markers.plant(session)?;
    report.covered = space.size();
    for (&method, entry) in request.methods.iter().zip(&mut report.attempts) {
        let attempt = overwrite::attempt(session, method, &markers)?;
        *entry = Some((method, attempt));
        if let Attempt::Done(_) = attempt {
            break;
        }
        if attempt.has_written() {
            // The next method, or else the reset, must remove every marker by itself.
            markers.plant(session)?;
        }
    }
    if request.sample.is_some() {
        return Ok(());
    }

    reset(session, report)?;
    inspect(session, &map, &markers, report)
}

fn read_map(session: &impl Session) -> Result<Map, Stop> {
    session.show_progress(Phase::Map, 0, 0);
    session.step(|rm, info| Map::read(rm, session.gpu(), info))
}

fn reset(session: &mut impl Session, report: &mut Report) -> Result<(), Stop> {
    session.show_progress(Phase::Reset, 0, 0);
    report.has_asked_for_reset = true;
    match report.reset.insert(session.reset()?).outcome {
        Outcome::Verified | Outcome::Unverified => Ok(()),
        _ => Err(Stop::NoReset),
    }
}

/// Checks after the reset which markers have survived. `old_map` is the layout of VRAM in which
/// they were written.
#[inline(never)]
fn inspect(
    session: &impl Session,
    old_map: &Map,
    markers: &Markers<'_>,
    report: &mut Report,
) -> Result<(), Stop> {
    let map = read_map(session)?;
    if map.repair_pending {
        return Err(Stop::RepairPending);
    }
    if map.has_ecc != old_map.has_ecc {
        return Err(Stop::MapChanged);
    }
    report.after = Clearing::wait(session, map.has_ecc)?;

    let changed_space = (!map.is_same_as(old_map)).then(|| map.free());
    let mut tally = markers.tally(session, Phase::Read, changed_space)?;
    if tally.survived > 0 && report.after.is_silent() {
        Clearing::wait_blindly(session)?;
        tally = markers.tally(session, Phase::Read, changed_space)?;
    }
    report.tally = tally;
    match changed_space {
        // The next tenant could get memory that this wipe has not covered.
        Some(_) => Err(Stop::MapChanged),
        None if tally.is_all_zero() => markers.test_window(session),
        None => Ok(()),
    }
}
