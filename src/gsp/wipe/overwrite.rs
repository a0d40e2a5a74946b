// SPDX-License-Identifier: GPL-2.0

//! Writing zeros over all free VRAM, through BAR1 or with the firmware's fill.

use kernel::{prelude::*, time::Delta};

use super::{
    markers::{evict_l2, Markers},
    request::Method,
    Phase, Session, Stop,
};
use crate::{
    gpu::bar1::Bar1,
    gsp::rm::vram::{self, FreeRange, FreeSpace},
    sys::time::Instant,
};

/// The target duration of one step, which writes one chunk. A wipe can be cancelled only between
/// steps, and the write speed is unknown, so chunks start small and grow while steps are faster
/// than this.
const STEP_TIME: Delta = Delta::from_millis(100);
const MIN_CHUNK: u64 = 16 << 10;
/// The size of the largest chunk. It also limits the page tables that a mapping of BAR1 needs.
const MAX_CHUNK: u64 = 64 << 20;
/// How often in a row the firmware may ask for a retry of a chunk.
const MAX_RETRIES: u32 = 8;

/// The outcome of trying to overwrite VRAM with one method.
#[derive(Clone, Copy)]
pub(super) enum Attempt {
    /// Every marker was overwritten with zeros. Holds the time that the writes took.
    Done(Delta),
    /// BAR1 does not reach the end of free VRAM.
    TooSmall,
    /// BAR1 does not enter physical mode, or the firmware has no fill.
    Unsupported,
    /// Reads through BAR1 did not return the markers, so nothing was written through BAR1.
    Unreachable,
    /// The writes succeeded, but not every marker's address reads zero.
    Ineffective,
    Failed(Error),
}

impl Attempt {
    /// Returns whether the attempt may have removed some markers.
    pub(super) fn has_written(self) -> bool {
        !matches!(self, Self::TooSmall | Self::Unsupported | Self::Unreachable)
    }
}

/// Overwrites the VRAM in which `markers` have been planted, and checks that they have gone.
#[inline(never)]
pub(super) fn attempt(
    session: &impl Session,
    method: Method,
    markers: &Markers<'_>,
) -> Result<Attempt, Stop> {
    session.show_progress(Phase::Overwrite(method), 0, markers.space.size());
    let attempt = match method {
        Method::Bar1 => through_bar1(session, markers),
        Method::Fill => with_fill(session, markers.space),
    };
    match attempt {
        Ok(Attempt::Done(time)) => {
            // Zeros that are only in L2 would hide the markers now, and be lost at the reset.
            evict_l2(session)?;
            if !markers.tally(session, Phase::Verify, None)?.is_all_zero() {
                return Ok(Attempt::Ineffective);
            }
            markers.test_window(session).map(|()| Attempt::Done(time))
        }
        Err(Stop::Failed(err)) => Ok(Attempt::Failed(err)),
        other => other,
    }
}

fn through_bar1(session: &impl Session, markers: &Markers<'_>) -> Result<Attempt, Stop> {
    let bar1 = session.step(|_, _| Ok(Bar1::new(session.gpu())))?;
    if bar1.size() < markers.space.end() {
        return Ok(Attempt::TooSmall);
    }
    if !session.step(|_, _| bar1.select_physical_mode())? {
        return Ok(Attempt::Unsupported);
    }
    // Check that BAR1 offsets are VRAM addresses. Otherwise the writes could hit the firmware.
    for marker in markers.ends()? {
        if session.step(|_, _| bar1.read(marker.address))? != marker.value {
            return Ok(Attempt::Unreachable);
        }
    }
    let write = |chunk: FreeRange<'_>| session.step(|_, _| bar1.zero(chunk.range()));
    in_chunks(session, Method::Bar1, markers.space, write).map(Attempt::Done)
}

fn with_fill(session: &impl Session, space: FreeSpace<'_>) -> Result<Attempt, Stop> {
    let mut has_written = false;
    let written = in_chunks(session, Method::Fill, space, |chunk| {
        session.step(|rm, info| vram::fill(rm, info, chunk))?;
        has_written = true;
        Ok(())
    });
    match written {
        Err(Stop::Failed(err)) if err == EOPNOTSUPP && !has_written => Ok(Attempt::Unsupported),
        written => written.map(Attempt::Done),
    }
}

/// Calls `write` for every byte of `space`, and returns how long that took.
fn in_chunks(
    session: &impl Session,
    method: Method,
    space: FreeSpace<'_>,
    mut write: impl FnMut(FreeRange<'_>) -> Result<(), Stop>,
) -> Result<Delta, Stop> {
    let (start, total) = (Instant::now(), space.size());
    let (mut size, mut done, mut retries) = (MIN_CHUNK, 0, 0);
    for mut rest in space.pieces() {
        while rest.size() > 0 {
            let ((chunk, after), step_start) = (rest.split(size), Instant::now());
            match write(chunk) {
                Err(Stop::Failed(err)) if err == EAGAIN && retries < MAX_RETRIES => retries += 1,
                Err(stop) => return Err(stop),
                Ok(()) => (rest, done, retries) = (after, done + chunk.size(), 0),
            }
            let time = step_start.elapsed();
            if retries > 0 || time > STEP_TIME * 2 {
                size = (size / 2).max(MIN_CHUNK);
            } else if time < STEP_TIME && chunk.size() == size {
                size = (size * 2).min(MAX_CHUNK);
            }
            session.show_progress(Phase::Overwrite(method), done, total);
        }
    }
    Ok(start.elapsed())
}
