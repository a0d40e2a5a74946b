// SPDX-License-Identifier: GPL-2.0

//! Markers all over VRAM, which show whether a reset has the board clear its memory.
//!
//! What is read from VRAM may be a tenant's, so it is compared and then dropped.

mod places;
mod report;

pub(crate) use report::{Doubt, Report};

use kernel::{
    prelude::*,
    task::might_sleep,
    time::{delay::fsleep, Delta},
};

use crate::{
    abi::raw,
    gpu::{is_denied, memory, window::Window, Gpu},
    gsp::rm::{
        vram::{self, Map},
        Rm,
    },
    sys::{self, time::Instant},
};

/// How long NVIDIA's gpu-admin-tools gives a board for its clear.
const CLEAR_TIMEOUT: Delta = Delta::from_secs(5);
/// The time between two questions about the firmware's scrub.
const SCRUB_POLL: Delta = Delta::from_millis(20);

fn cannot(what: &'static str) -> impl Fn(Error) -> Doubt {
    move |err| Doubt::Failed(what, err)
}

/// Whether the board's own clear has ended in time, if it tells.
fn wait_for_board(gpu: &Gpu) -> Result<Option<bool>> {
    let flag = || gpu.read_at(gpu.family().clear_flag);
    if is_denied(flag()?) {
        return Ok(None);
    }
    gpu.poll(CLEAR_TIMEOUT, || Ok(flag()? == 1)).map(Some)
}

/// The same for the firmware's scrub of what the board has left to it.
fn wait_for_firmware(rm: &mut Rm<'_>) -> Result<Option<bool>> {
    let start = Instant::now();
    loop {
        let is_late = start.elapsed() >= CLEAR_TIMEOUT;
        match vram::scrubber_is_idle(rm)? {
            Some(false) if !is_late => fsleep(SCRUB_POLL),
            idle => return Ok(idle),
        }
    }
}

/// Waits until VRAM may be touched. It gives the map, and whether both clears said how they stand.
fn wait_for_vram(
    gpu: &Gpu,
    rm: &mut Rm<'_>,
    regions: &raw::gsp_vram_regions,
) -> Result<(Map, bool), Doubt> {
    let map = Map::read(rm, regions).map_err(cannot("learn which VRAM may be touched"))?;
    if map.repair_pending {
        return Err(Doubt::RepairPending);
    }
    let board = wait_for_board(gpu).map_err(cannot("wait for the board's clear"))?;
    let firmware = match gpu.family().firmware_scrubs() {
        true => wait_for_firmware(rm).map_err(cannot("wait for the firmware's scrub"))?,
        false => Some(true),
    };
    // A cell that has not been cleared has no valid check bits, so reading it is an ECC error.
    match (map.has_ecc, board, firmware) {
        (true, None, _) => Err(Doubt::FlagHidden),
        (true, Some(false), _) | (true, _, Some(false)) => Err(Doubt::StillClearing),
        _ => Ok((map, board.is_some() && firmware.is_some())),
    }
}

/// Markers that have been seen in the memory itself.
pub(crate) struct Markers {
    map: Map,
    shift: u32,
    values: KVVec<u32>,
}

impl Markers {
    fn new(map: Map) -> Result<Self> {
        let mut shift = 0;
        sys::fill_random(u32::as_mut_bytes(&mut shift));
        let count = places::places(&map.regions, &map.holes, shift).count();
        let mut values = KVVec::from_elem(0u32, count, GFP_KERNEL)?;
        sys::fill_random(values.as_mut_bytes());
        // Then none is zero, all ones or an error code of the GPU's bus.
        values.iter_mut().for_each(|word| *word = *word >> 1 | 1);
        Ok(Self { map, shift, values })
    }

    /// Each marker's place and value. Going through them takes long, so others may run between.
    fn each(&self) -> impl Iterator<Item = (u64, u32)> + '_ {
        let places = places::places(&self.map.regions, &self.map.holes, self.shift);
        Iterator::zip(places, self.values.iter().copied()).inspect(|_| might_sleep())
    }

    /// Plants new markers in the `regions` that the running firmware has listed.
    #[inline(never)]
    pub(crate) fn plant(
        gpu: &Gpu,
        rm: &mut Rm<'_>,
        regions: &raw::gsp_vram_regions,
    ) -> Result<Self, Doubt> {
        let failed = cannot("plant the markers");
        // The clear of an earlier reset must not be taken for that of ours.
        let (map, _) = wait_for_vram(gpu, rm, regions)?;
        let size = memory::vram_size(gpu).map_err(&failed)?;
        if map.regions.iter().any(|region| region.end > size) {
            return Err(Doubt::NoPlaces);
        }
        let markers = Self::new(map).map_err(&failed)?;
        if markers.values.is_empty() {
            return Err(Doubt::NoPlaces);
        }
        markers.write(gpu).map_err(&failed)?;
        // A marker that is only in L2 is lost at the reset, and would pass for cleared.
        vram::evict_l2(rm).map_err(cannot("have the L2 cache written back"))?;
        let seen = markers.tally(gpu, &markers.map).map_err(&failed)?;
        match seen.survived == seen.markers {
            true => Ok(markers),
            false => Err(Doubt::NotPlanted),
        }
    }

    fn write(&self, gpu: &Gpu) -> Result {
        let mut window = Window::new(gpu)?;
        for (place, value) in self.each() {
            window.write(place, value)?;
        }
        // A read returns only after the writes before it have arrived.
        window.has_moved().map(drop)
    }

    /// Looks at each place that may be touched under `map`.
    fn tally(&self, gpu: &Gpu, map: &Map) -> Result<Report> {
        let (mut window, mut report, mut follows) = (Window::new(gpu)?, Report::default(), false);
        report.markers = self.values.len();
        for (place, value) in self.each() {
            if !places::is_usable(&map.regions, &map.holes, place) {
                report.doubt = Some(Doubt::MapChanged);
                continue;
            }
            let found = window.read(place)?;
            if found == value {
                report.note_survivor(place, follows);
            } else if found != 0 {
                report.changed += 1;
                report.doubt.get_or_insert(Doubt::OtherContents);
            }
            follows = found == value;
        }
        Ok(report)
    }

    /// Whether zeros come from the memory, and not from a window that is stuck or shows nothing.
    fn window_works(&self, gpu: &Gpu) -> Result<bool> {
        let mut window = Window::new(gpu)?;
        let (place, value) = self.each().last().ok_or(EINVAL)?;
        window.read(place)?;
        if !window.has_moved()? {
            return Ok(false);
        }
        window.write(place, value)?;
        let works = window.read(place)? == value;
        window.write(place, 0).map(|()| works)
    }

    /// Says what has become of the markers, after a reset and a boot.
    #[inline(never)]
    pub(crate) fn look_for(
        &self,
        gpu: &Gpu,
        rm: &mut Rm<'_>,
        regions: &raw::gsp_vram_regions,
    ) -> Result<Report, Doubt> {
        let failed = cannot("read the markers' places");
        let (map, has_told) = wait_for_vram(gpu, rm, regions)?;
        // ECC takes its bits from among the data, so the same address is then another cell.
        if map.has_ecc != self.map.has_ecc {
            return Err(Doubt::MapChanged);
        }
        let mut report = self.tally(gpu, &map).map_err(&failed)?;
        if report.survived > 0 && !has_told {
            // Nothing says whether the clear is still under way.
            fsleep(CLEAR_TIMEOUT);
            report = self.tally(gpu, &map).map_err(&failed)?;
        }
        if report.result().1.is_ok() && !self.window_works(gpu).map_err(&failed)? {
            report.doubt = Some(Doubt::WindowDead);
        }
        Ok(report)
    }
}
