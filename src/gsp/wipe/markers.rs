// SPDX-License-Identifier: GPL-2.0

//! Writes random words (markers) throughout VRAM. If they are gone later, the memory was cleared.
//!
//! A word that is read from VRAM may belong to a tenant, so it is only compared and never stored.

use core::ops::Range;

use kernel::prelude::*;

use super::{places::places, Phase, Session, Stop};
use crate::{
    gpu::window::Window,
    gsp::rm::vram::{self, FreeSpace},
    sys::{self, text::Cursor},
};

/// How many markers one step writes or reads.
const BATCH: usize = 256;
/// The maximum number of separate address ranges of surviving markers that a tally records.
const RUNS: usize = 8;

/// Counts of what was found at the markers' addresses.
#[derive(Clone, Copy, Default)]
pub(super) struct Tally {
    markers: u64,
    pub(super) survived: u64,
    /// The number of addresses that hold neither their marker nor zero.
    changed: u64,
    /// The first and last byte of each run of consecutive surviving markers. The last entry also
    /// covers all later runs.
    runs: [(u64, u64); RUNS],
    run_count: usize,
    in_run: bool,
}

impl Tally {
    fn add(&mut self, marker: Marker, found: u32) {
        let survived = found == marker.value;
        if survived {
            if !self.in_run && self.run_count < RUNS {
                self.runs[self.run_count].0 = marker.address;
                self.run_count += 1;
            }
            self.runs[self.run_count - 1].1 = marker.address + 3;
        }
        self.in_run = survived;
        self.markers += 1;
        self.survived += u64::from(survived);
        self.changed += u64::from(!survived && found != 0);
    }

    pub(super) fn show(&self, out: &mut Cursor<'_>) {
        writeln!(out, "markers: {}", self.markers);
        writeln!(out, "survived: {}", self.survived);
        writeln!(out, "changed: {}", self.changed);
        for (first, last) in self.runs.iter().take(self.run_count) {
            writeln!(out, "range: {first:#x}-{last:#x}");
        }
    }

    /// Returns whether every address read zero.
    pub(super) fn is_all_zero(&self) -> bool {
        self.markers > 0 && self.survived == 0 && self.changed == 0
    }
}

#[derive(Clone, Copy)]
pub(super) struct Marker {
    pub(super) address: u64,
    pub(super) value: u32,
}

/// The markers of one wipe. They are computed from two random numbers, so they need no memory.
pub(super) struct Markers<'a> {
    pub(super) space: FreeSpace<'a>,
    suspects: &'a [Range<u64>],
    shift: u64,
    key: u64,
}

impl<'a> Markers<'a> {
    pub(super) fn new(space: FreeSpace<'a>, suspects: &'a [Range<u64>]) -> Self {
        let mut random = [0u64; 2];
        sys::fill_random(random.as_mut_bytes());
        let [shift, key] = random;
        Self {
            space,
            suspects,
            shift,
            key,
        }
    }

    /// Returns the markers in the order of their addresses.
    fn iter(&self) -> impl Iterator<Item = Marker> + '_ {
        let pieces = self.space.pieces();
        let addresses = pieces.flat_map(|piece| places(piece.range(), self.suspects, self.shift));
        addresses.map(|address| {
            // This is the kernel's `hash_64()`. The value depends on the address, so a window that
            // shows the wrong address is detected. No value is zero, all ones, or an error code of
            // the GPU's bus.
            let hash = (address ^ self.key).wrapping_mul(0x61c8_8646_80b5_83eb);
            // CAST: 31 bits remain after the shift.
            let value = (hash >> 33) as u32 | 1;
            Marker { address, value }
        })
    }

    /// Returns the lowest and the highest marker.
    pub(super) fn ends(&self) -> Result<[Marker; 2], Stop> {
        let ends = self.iter().next().zip(self.iter().last());
        ends.map(Into::into).ok_or(Stop::BadMap)
    }

    /// Calls `visit` for each marker, in steps between which the wipe can be cancelled.
    fn for_each(
        &self,
        session: &impl Session,
        phase: Phase,
        mut visit: impl FnMut(&mut Window<'_>, Marker) -> Result,
    ) -> Result<(), Stop> {
        let (mut markers, end) = (self.iter().peekable(), self.space.end());
        while let Some(next) = markers.peek() {
            session.show_progress(phase, next.address, end);
            session.step(|_, _| {
                let mut window = Window::new(session.gpu())?;
                for marker in markers.by_ref().take(BATCH) {
                    visit(&mut window, marker)?;
                }
                // Read a register to flush the posted writes.
                window.has_moved().map(drop)
            })?;
        }
        Ok(())
    }

    /// Writes the markers, and checks that they have reached the memory itself.
    #[inline(never)]
    pub(super) fn plant(&self, session: &impl Session) -> Result<(), Stop> {
        self.for_each(session, Phase::Plant, |window, marker| {
            window.write(marker.address, marker.value)
        })?;
        // A marker that is only in the L2 cache is lost at the reset, and would look like cleared
        // memory.
        evict_l2(session)?;
        let seen = self.tally(session, Phase::Confirm, None)?;
        match seen.survived {
            0 if seen.markers == 0 => Err(Stop::BadMap),
            count if count == seen.markers => Ok(()),
            _ => Err(Stop::NotPlanted),
        }
    }

    /// Reads every marker's address, and counts what it holds. If `only` is given, addresses
    /// outside that free space are skipped.
    #[inline(never)]
    pub(super) fn tally(
        &self,
        session: &impl Session,
        phase: Phase,
        only: Option<FreeSpace<'_>>,
    ) -> Result<Tally, Stop> {
        let mut tally = Tally::default();
        self.for_each(session, phase, |window, marker| {
            if only.is_none_or(|space| space.contains(marker.address..marker.address + 4)) {
                tally.add(marker, window.read(marker.address)?);
            }
            Ok(())
        })?;
        Ok(tally)
    }

    /// Checks that the zeros came from the memory, and not from a window that is stuck or dead.
    #[inline(never)]
    pub(super) fn test_window(&self, session: &impl Session) -> Result<(), Stop> {
        let [_, Marker { address, value }] = self.ends()?;
        let works = session.step(|_, _| {
            let mut window = Window::new(session.gpu())?;
            window.read(address)?;
            if !window.has_moved()? {
                return Ok(false);
            }
            window.write(address, value)?;
            let works = window.read(address)? == value;
            window.write(address, 0)?;
            window.has_moved().map(|_| works)
        })?;
        // The control also shows that the firmware has not crashed during the reads.
        evict_l2(session)?;
        works.then_some(()).ok_or(Stop::WindowDead)
    }
}

/// Writes the L2 cache back to the memory.
pub(super) fn evict_l2(session: &impl Session) -> Result<(), Stop> {
    session.show_progress(Phase::Evict, 0, 0);
    session.step(|rm, _| vram::evict_l2(rm))
}
