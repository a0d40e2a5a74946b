// SPDX-License-Identifier: GPL-2.0

//! A wipe: a recovery on request, with markers in VRAM before its reset.

use kernel::prelude::*;

use super::{controller::Controller, Gsp, BOOT_TIMEOUT};
use crate::{
    abi::raw,
    gpu::reset::FirstStep,
    gsp::{
        rm::Rm,
        wipe::{Doubt, Markers, Report},
    },
    sys::{pci::DeviceLocked, pm::RuntimePmRef, text::Cursor, wait::Deadline},
};

/// One round can bring a failed firmware back or complete a repair, and the next meet a new map.
const ROUNDS: usize = 3;

impl Gsp {
    /// Wipes the GPU, and succeeds only if its VRAM was seen to be cleared.
    pub(crate) fn wipe(&self) -> Result {
        // Only a caller who is still there at the end publishes a result.
        *self.last_wipe.lock() = Some(Doubt::Unfinished.into());
        let _pm_ref = RuntimePmRef::resume_and_get(&self.gpu.pci)?;
        // A firmware that is on its way up needs no reset before it can be asked.
        let deadline = Deadline::after(BOOT_TIMEOUT).killable();
        self.state
            .wait(deadline, |state| state.verdict().is_some())?;
        // The report tells of a boot that has failed.
        let _booted = self.request(FirstStep::Function, true)?;
        let report = self.requests.lock().wipe_report.ok_or(EIO)?;
        *self.last_wipe.lock() = Some(report);
        let (name, result) = report.result();
        dev_notice!(self.gpu.dev(), "wipe: {}\n", name);
        result
    }

    pub(crate) fn show_last_wipe(&self, out: &mut Cursor<'_>) -> Result {
        match &*self.last_wipe.lock() {
            Some(report) => report.show(out),
            None => writeln!(out, "result: none"),
        }
        Ok(())
    }

    /// Resets the GPU at least once, whatever becomes of the markers. It fails if a boot does.
    #[inline(never)]
    pub(super) fn serve_wipe(
        &self,
        controller: &mut Controller,
        locked: &DeviceLocked<'_>,
    ) -> Result {
        dev_notice!(self.gpu.dev(), "wiping VRAM on request\n");
        let mut report = Ok(Doubt::Unfinished.into());
        for _ in 0..ROUNDS {
            report = self.wipe_once(controller, locked);
            if !report.as_ref().is_ok_and(Report::is_worth_repeating) {
                break;
            }
        }
        let booted = report.map(drop);
        let report = report.unwrap_or(Doubt::NoBoot.into());
        self.requests.lock().wipe_report = Some(report);
        booted
    }

    #[inline(never)]
    fn wipe_once(&self, controller: &mut Controller, locked: &DeviceLocked<'_>) -> Result<Report> {
        let gpu = &*self.gpu;
        let mut markers = self.with_vram(controller, |rm, list| Markers::plant(gpu, rm, list));
        if controller.is_running() && controller.queue.check().is_err() {
            self.contain(controller);
            markers = Err(Doubt::NotRunning);
        }

        let reset = match controller.is_running() {
            // Nothing was wrong, so this is not counted as a recovery.
            true => controller.restart(self, locked, FirstStep::Function)?,
            false => self.restart(controller, locked, FirstStep::Function)?,
        };
        let found = markers.and_then(|markers| match reset.is_verified() {
            true => self.with_vram(controller, |rm, list| markers.look_for(gpu, rm, list)),
            false => Err(Doubt::NoReset),
        });
        Ok(found.unwrap_or_else(Report::from))
    }

    /// Runs `step` with the firmware's RM and its list of VRAM regions.
    fn with_vram<T>(
        &self,
        controller: &mut Controller,
        step: impl FnOnce(&mut Rm<'_>, &raw::gsp_vram_regions) -> Result<T, Doubt>,
    ) -> Result<T, Doubt> {
        let (mut rm, running) = controller
            .rm(self.call_deadline())
            .map_err(|_| Doubt::NotRunning)?;
        step(&mut rm, &running.info.vram_regions)
    }
}
