// SPDX-License-Identifier: GPL-2.0

//! The resource manager (RM), which is the part of the firmware that answers commands.
//!
//! Like the real RM, the model edits a request in place, so the bytes that it does not fill in come
//! back unchanged. Unlike the real RM, the model complains about a request that a kernel driver
//! should have rejected.

mod board;
mod bus;
mod controls;
mod ecc;
mod equipment;
mod faults;
mod identity;
mod link_setup;
mod nvlink;
mod objects;
mod params;
mod partition;
mod perf;
mod regions;
mod repair;
mod sensors;
#[cfg(test)]
mod tests;
mod vram;

use std::{collections::BTreeMap, mem, time::Duration};

pub use board::{Board, Carveout};
pub(crate) use bus::{Link, PcieInfo};
pub(crate) use equipment::has_audio;
pub use faults::BoardFault;
use objects::{Objects, INTERNAL_CLIENT};
use params::{Outcome, Params, Refusal, Status};
use regions::Regions;
pub(crate) use regions::PLAIN_REGION;
pub use sensors::SensorMode;
pub(crate) use vram::{Fill, MemorySystem, Scrub};

use crate::{bytes::Fields, Fault, FaultKind};

const FREE: u32 = 10;
const GET_GSP_STATIC_INFO: u32 = 65;
const UPDATE_BAR_PDE: u32 = 70;
const GSP_RM_CONTROL: u32 = 76;
const GSP_RM_ALLOC: u32 = 103;

const RESET_MARKS: [BoardFault; 2] = [BoardFault::ResetRequired, BoardFault::DrainAndReset];

/// The system memory that the GPU can reach.
pub trait Memory {
    /// Reads memory. The error explains the failure, and becomes part of a complaint.
    fn read(&self, address: u64, bytes: &mut [u8]) -> Result<(), String>;
    /// Writes memory. The driver sees writes in order, and an aligned 8-byte write is atomic.
    fn write(&self, address: u64, bytes: &[u8]) -> Result<(), String>;
}

/// RM's reply to a command, before it is split into ring elements.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Answer {
    /// The RPC result. A control's own status is in the payload.
    pub result: u32,
    pub payload: Vec<u8>,
}

/// Statistics of the calls of one control, whether they succeeded or not.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Arrivals {
    pub calls: u64,
    /// The number of calls that were sent to the firmware's internal client.
    pub on_internal_client: u64,
    pub last_client: u32,
    /// The size of the last call's parameters in bytes.
    pub last_size: usize,
}

/// RM's state, and the requests that it has received since [`Rm::reset_report`].
#[derive(Clone, Debug, Default)]
pub struct Report {
    pub controls: BTreeMap<u32, Arrivals>,
    /// The SHA-256, in hex, of the parameters of each vGPU type upload.
    pub uploads: Vec<String>,
    /// The number of times that the driver synchronised the NVLink masks.
    pub nvlink_syncs: u64,
    /// The number of objects that were allocated, including clients.
    pub allocations: u64,
    /// The number of objects that still existed when the driver unloaded the firmware.
    pub leaked_handles: usize,
    /// The number of the driver's objects that exist now, including clients.
    pub live_handles: usize,
    pub live_clients: usize,
    /// The address of the shared data page, while one is attached.
    pub sensor_page: Option<u64>,
    /// The `NV00DE_RUSD_POLL_*` groups that are being polled, or 0 while polling is off.
    pub poll_mask: u64,
    pub poll_interval: Duration,
}

/// The state that the controls read and change.
struct State {
    board: Board,
    faults: faults::Faults,
    ecc: ecc::Ecc,
    bus: bus::Bus,
    links: nvlink::Links,
    link_setup: link_setup::Setup,
    sensors: sensors::Sensors,
    memory_system: MemorySystem,
    objects: Objects,
    /// The number of vGPU types that the driver has uploaded since the firmware booted.
    vgpu_types: usize,
    report: Report,
}

/// One GPU's resource manager. It persists across boots, because a board stores some settings.
pub struct Rm {
    state: State,
    carveout: Carveout,
    regions: Regions,
    /// The extra bytes of VRAM that the next boot reserves.
    more_reserved: u64,
    /// Whether the driver's registry has enabled SR-IOV mode.
    sriov_mode: bool,
    complaints: Vec<String>,
}

impl Rm {
    pub fn new(board: Board) -> Self {
        let faults = faults::Faults::default();
        Self {
            state: State {
                board,
                ecc: ecc::Ecc::new(&board),
                bus: bus::Bus::new(&board, &faults),
                links: nvlink::Links::new(&board, &faults),
                link_setup: link_setup::Setup::new(&board, &faults),
                faults,
                sensors: sensors::Sensors::default(),
                memory_system: MemorySystem::default(),
                objects: Objects::default(),
                vgpu_types: 0,
                report: Report::default(),
            },
            carveout: Carveout::default(),
            regions: Regions::default(),
            more_reserved: 0,
            sriov_mode: false,
            complaints: Vec::new(),
        }
    }

    /// Starts the firmware, with no driver objects and with fresh counters.
    pub fn boot(&mut self, carveout: Carveout) {
        self.stop();
        self.carveout = carveout;
        self.regions = Regions::new(self.state.board.vram_size, carveout, self.more_reserved);
        self.state.ecc.boot();
        self.restart_links();
    }

    /// Makes the next boot reserve `bytes` more than the last boot, or the usual amount for `None`.
    pub(crate) fn reserve_more(&mut self, bytes: Option<u64>) {
        self.more_reserved = bytes.map_or(0, |bytes| self.more_reserved.saturating_add(bytes));
    }

    pub(crate) fn regions(&self) -> &Regions {
        &self.regions
    }

    /// The numbers of the 4 KiB pages that are out of use, lowest first.
    pub(crate) fn retired_pages(&self) -> impl Iterator<Item = u64> + '_ {
        repair::retired_pages(&self.state)
    }

    pub(crate) fn repair_pending(&self) -> bool {
        repair::is_pending(&self.state)
    }

    pub(crate) fn ecc_is_on(&self) -> bool {
        self.state.board.has(equipment::Feature::Ecc) && self.state.ecc.is_live()
    }

    pub(crate) fn memory_system(&mut self) -> &mut MemorySystem {
        &mut self.state.memory_system
    }

    /// Reads the driver's registry table. The caller must have checked the table's format.
    pub(crate) fn read_registry(&mut self, table: &[u8]) {
        let entries = table.get(8..).unwrap_or_default().chunks(16);
        self.sriov_mode = entries.take(table.size(4)).any(|entry| {
            let name = table.get(entry.size(0)..).unwrap_or_default();
            name.starts_with(b"RMSetSriovMode\0") && entry.word(8) == 1
        });
    }

    fn restart_links(&mut self) {
        let state = &mut self.state;
        state.bus = bus::Bus::new(&state.board, &state.faults);
        state.links = nvlink::Links::new(&state.board, &state.faults);
        state.link_setup = link_setup::Setup::new(&state.board, &state.faults);
    }

    pub(crate) fn express(&self) -> PcieInfo {
        bus::express(&self.state)
    }

    /// Stops the firmware at the driver's request.
    pub fn unload(&mut self) {
        self.state.report.leaked_handles += self.state.objects.handles();
        self.state.faults.end(BoardFault::EccUncorrected);
        self.stop();
    }

    /// Resets the GPU. The stored ECC setting takes effect, and pending repairs are completed.
    pub fn reset(&mut self) {
        self.stop();
        self.state.ecc.reset(&self.state.faults);
        self.state.faults.reset();
        self.restart_links();
    }

    /// Ends the faults that a bus reset cures and a function level reset does not.
    pub(crate) fn end_faults_cured_by_bus_reset(&mut self) {
        self.state.faults.end(BoardFault::BusResetRequired);
        self.state.faults.end(BoardFault::NvlinkStuck);
    }

    pub(crate) fn inject(&mut self, kind: BoardFault, fault: Fault) {
        let state = &mut self.state;
        state.faults.set(kind, fault);
        match kind {
            BoardFault::LinkErrors | BoardFault::LinkNoise => state.bus.count(&state.faults),
            BoardFault::NvlinkErrors | BoardFault::NvlinkUnused => {
                state.links.count(&state.board, &state.faults)
            }
            _ => {}
        }
    }

    pub(crate) fn clear_faults(&mut self) {
        let state = &mut self.state;
        state.faults = faults::Faults::default();
        state.bus.count(&state.faults);
        state.links.count(&state.board, &state.faults);
    }

    /// Returns the scratch register whose bit 0 asks for a reset and bit 1 for a drain and reset.
    pub(crate) fn reset_marks(&self) -> u32 {
        let [reset, drain] = RESET_MARKS.map(|kind| u32::from(self.state.faults.has(kind)));
        drain << 1 | reset | u32::from(self.state.faults.has(BoardFault::BusResetRequired))
    }

    pub(crate) fn set_reset_marks(&mut self, marks: u32) {
        for (bit, kind) in RESET_MARKS.into_iter().enumerate() {
            self.state.faults.end(kind);
            if marks >> bit & 1 != 0 {
                self.inject(kind, FaultKind::Board(kind).into());
            }
        }
    }

    fn stop(&mut self) {
        self.state.objects.clear();
        self.state.vgpu_types = 0;
        self.state.sensors.detach();
    }

    /// Answers any command except those that boot and unload the firmware.
    pub fn call(&mut self, function: u32, payload: &[u8], dma: &dyn Memory) -> Answer {
        let mut payload = payload.to_vec();
        let mut params = Params::new(&mut payload);
        let outcome = match function {
            GET_GSP_STATIC_INFO => self.state.board.static_info(
                self.carveout,
                &self.regions,
                self.sriov_mode,
                &mut params,
            ),
            GSP_RM_ALLOC => self.alloc(&mut params),
            GSP_RM_CONTROL => self.control(&mut params, dma),
            FREE => self.free(&mut params),
            // The model has no page tables, so there is no page directory to update.
            UPDATE_BAR_PDE => params.expect_len(24),
            _ => Err(Status::UnknownFunction.into()),
        };
        let result = self.status_code(outcome, format_args!("RPC function {function}"));
        Answer { result, payload }
    }

    /// Updates the shared data page if that is due, and returns the time of the next update.
    ///
    /// Call this only while the firmware runs, and also after each [`Self::call`].
    pub fn tick(&mut self, now: Duration, dma: &dyn Memory) -> Option<Duration> {
        let State {
            sensors,
            board,
            faults,
            ..
        } = &mut self.state;
        sensors.tick(board, faults, now, dma).unwrap_or_else(|why| {
            sensors.detach();
            self.complaints.push(format!(
                "the shared data page is attached, but cannot be reached by DMA: {why}"
            ));
            None
        })
    }

    pub fn set_sensor_mode(&mut self, mode: SensorMode) {
        self.state.sensors.set_mode(mode);
    }

    /// Lets `successes` more allocations succeed, and then fails one for lack of memory.
    pub fn fail_allocation_after(&mut self, successes: u32) {
        self.state.objects.fail_after(successes);
    }

    pub fn take_complaints(&mut self) -> Vec<String> {
        mem::take(&mut self.complaints)
    }

    pub fn report(&self) -> Report {
        let state = &self.state;
        Report {
            live_handles: state.objects.handles(),
            live_clients: state.objects.clients(),
            sensor_page: state.sensors.page(),
            poll_mask: state.sensors.mask(),
            poll_interval: state.sensors.interval(),
            ..state.report.clone()
        }
    }

    pub fn reset_report(&mut self) {
        self.state.report = Report::default();
    }

    /// Converts an outcome to a status code, and records its complaint if it has one.
    fn status_code(&mut self, outcome: Outcome, subject: std::fmt::Arguments<'_>) -> u32 {
        let Err(Refusal { status, breach }) = outcome else {
            return 0;
        };
        self.complaints
            .extend(breach.map(|breach| format!("{subject}: {breach}")));
        status
    }

    fn alloc(&mut self, message: &mut Params<'_>) -> Outcome {
        let (mut header, params) = message.split(32, 20)?;
        let [client, parent, object, class] = [0, 4, 8, 12].map(|at| header.u32(at));
        let outcome = self
            .state
            .objects
            .alloc(client, parent, object, class, &params);
        match &outcome {
            Ok(()) => self.state.report.allocations += 1,
            Err(refusal) => header.set32(16, refusal.status),
        }
        outcome
    }

    fn free(&mut self, message: &mut Params<'_>) -> Outcome {
        message.expect_len(16)?;
        let outcome = self.state.objects.free(message.u32(0), message.u32(8));
        if let Err(refusal) = &outcome {
            message.set32(12, refusal.status);
        }
        outcome
    }

    fn control(&mut self, message: &mut Params<'_>, dma: &dyn Memory) -> Outcome {
        let (mut header, mut params) = message.split(24, 16)?;
        let [client, object, id, flags] = [0, 4, 8, 20].map(|at| header.u32(at));

        let arrivals = self.state.report.controls.entry(id).or_default();
        arrivals.calls += 1;
        arrivals.on_internal_client += u64::from(client == INTERNAL_CLIENT);
        arrivals.last_client = client;
        arrivals.last_size = params.len();

        let call = controls::Call {
            client,
            object,
            id,
            flags,
        };
        let outcome = call.serve(&mut self.state, &mut params, dma);
        let status = self.status_code(outcome, format_args!("control {id:#010x}"));
        header.set32(12, status);
        Ok(())
    }
}
