// SPDX-License-Identifier: GPL-2.0

//! What a wipe has found. It holds counts and addresses, and never a word that was read.

use core::fmt;

use kernel::prelude::*;

use crate::sys::text::Cursor;

const RANGES: usize = 8;

/// Why a wipe cannot tell whether VRAM was cleared.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Doubt {
    Unfinished,
    NotRunning,
    RepairPending,
    MapChanged,
    NoPlaces,
    FlagHidden,
    StillClearing,
    NotPlanted,
    NoReset,
    NoBoot,
    WindowDead,
    OtherContents,
    /// In what, and with which error.
    Failed(&'static str, Error),
}

impl fmt::Display for Doubt {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Unfinished => "the wipe has not come to its end",
            Self::NotRunning => "the firmware keeps failing",
            Self::RepairPending => "a faulty row or page is still in use after a reset",
            Self::MapChanged => "each boot changes which VRAM may be touched, or the ECC mode",
            Self::NoPlaces => "the firmware's list of usable VRAM is empty or goes beyond its end",
            Self::FlagHidden => "ECC is on, and the board does not show when its clear has ended",
            Self::StillClearing => "ECC is on, and the board has not finished its clear in time",
            Self::NotPlanted => "the markers did not reach the memory",
            Self::NoReset => "the GPU was not reset",
            Self::NoBoot => "the GPU has not come back",
            Self::WindowDead => "the window onto VRAM does not work after the reset",
            Self::OtherContents => "some places hold neither their marker nor zero",
            Self::Failed(what, err) => return write!(f, "cannot {what} ({err:?})"),
        })
    }
}

#[derive(Clone, Copy, Default)]
pub(crate) struct Report {
    pub(super) markers: usize,
    pub(super) survived: usize,
    /// Places that hold neither their marker nor zero.
    pub(super) changed: usize,
    /// The first and the last byte of each run of survivors. The last one takes in all the rest.
    ranges: [Option<(u64, u64)>; RANGES],
    pub(super) doubt: Option<Doubt>,
}

impl From<Doubt> for Report {
    fn from(doubt: Doubt) -> Self {
        let doubt = Some(doubt);
        Self {
            doubt,
            ..Self::default()
        }
    }
}

impl Report {
    /// The marker at `place` has survived, and if `follows`, so has the one before it.
    pub(super) fn note_survivor(&mut self, place: u64, follows: bool) {
        self.survived += 1;
        let used = self.ranges.iter().flatten().count();
        let index = used.saturating_sub(follows.into()).min(RANGES - 1);
        let range = self.ranges[index].get_or_insert((place, place));
        *range = (range.0.min(place), range.1.max(place.saturating_add(3)));
    }

    /// The result's name, and what the writer of the request is told. A survivor outweighs a doubt.
    pub(crate) fn result(&self) -> (&'static str, Result) {
        match (self.survived, self.doubt) {
            (0, None) => ("cleared", Ok(())),
            (0, Some(_)) => ("unknown", Err(EIO)),
            _ => ("not-cleared", Err(ENOTEMPTY)),
        }
    }

    /// Whether the reset that came with it may have removed the doubt.
    pub(crate) fn is_worth_repeating(&self) -> bool {
        use Doubt::{MapChanged, NotRunning, RepairPending};
        self.survived == 0 && matches!(self.doubt, Some(NotRunning | RepairPending | MapChanged))
    }

    pub(crate) fn show(&self, out: &mut Cursor<'_>) {
        writeln!(out, "result: {}", self.result().0);
        writeln!(out, "markers: {}", self.markers);
        writeln!(out, "survived: {}", self.survived);
        writeln!(out, "changed: {}", self.changed);
        for (first, last) in self.ranges.iter().flatten() {
            writeln!(out, "range: {first:#x}-{last:#x}");
        }
        if let (0, Some(doubt)) = (self.survived, self.doubt) {
            writeln!(out, "cause: {doubt}");
        }
    }
}
