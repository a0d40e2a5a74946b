// SPDX-License-Identifier: GPL-2.0

//! Everything that the gate does to a GPU, behind a trait so that tests can simulate GPUs.

use crate::absence;
use nvgsp::{remote::Fault, Address, Device, Gpu, System, Uuid, Wipe, Xid};
use nvgsp_host::failure::{Failure, Kind, Result};
use nvgsp_host::kernel::{Kernel, Linux};
use nvgsp_host::{state, wipe};
use nvgsp_verdict::facts::{Facts, Past};
use nvgsp_verdict::Check;
use nvgsp_vm::remote::{HelperVm, Purpose};
use rustix::process::{kill_process, Pid, Signal};
use std::{fs::File, io};

/// How much a GPU could tell.
#[derive(Clone)]
pub enum Condition {
    Running(Box<Facts>),
    /// The firmware stopped while the facts were read. The checks say what state the GPU is in.
    Died(Box<Facts>, Vec<Check>),
    /// The GPU is suspended, and was not woken.
    Asleep(Box<Past>),
    /// The GPU could not be opened. The checks say why.
    Stopped(Vec<Check>),
}

/// What was read from a GPU that nvgsp holds.
#[derive(Clone)]
pub struct Observation {
    pub uuid: Option<Uuid>,
    pub name: Option<String>,
    pub serial: Option<String>,
    /// Every Xid that the driver remembers.
    pub xids: Vec<Xid>,
    pub condition: Condition,
}

/// A running helper VM. [`HelperVm`] describes the methods.
pub trait Helper {
    fn system(&self) -> &System;
    fn isolate(&self) -> bool;
    fn finish(&self) -> Result<Vec<(Address, Fault)>>;
}

impl Helper for HelperVm<'_> {
    fn system(&self) -> &System {
        self.system()
    }

    fn isolate(&self) -> bool {
        self.isolate()
    }

    fn finish(&self) -> Result<Vec<(Address, Fault)>> {
        self.finish()
    }
}

/// The default methods act on real GPUs.
pub trait Hardware: Sync {
    fn kernel(&self) -> &dyn Kernel {
        &Linux
    }

    /// Reads a GPU, or returns `None` if nvgsp does not hold the GPU. `wake` allows booting a GPU
    /// that is suspended.
    fn observe(&self, system: &System, gpu: &Gpu, wake: bool) -> Option<Observation> {
        gpu.is_bound().then(|| observe(system, gpu, wake))
    }

    fn wipe(&self, gpu: &Gpu, options: &wipe::Options<'_>) -> Result<Wipe> {
        wipe::run(gpu, options)
    }

    fn reset(&self, gpu: &Gpu) -> Result<()> {
        state::reset(gpu)
    }

    fn reset_bus(&self, gpu: &Gpu) -> Result<()> {
        state::reset_bus(gpu)
    }

    /// Ends the QEMU of a VM that must not keep its GPU.
    fn stop_vm(&self, qemu: Pid) -> io::Result<()> {
        Ok(kill_process(qemu, Signal::TERM)?)
    }

    /// Boots a helper VM for the `gpus`, each of which comes with its lock.
    fn start_helper(
        &self,
        system: &System,
        gpus: &[(Address, &File)],
        companions: &[Address],
        purpose: Purpose,
    ) -> Result<Box<dyn Helper + '_>> {
        Ok(Box::new(HelperVm::start(
            system, gpus, companions, purpose,
        )?))
    }
}

/// The GPUs of this host.
pub struct Real;

impl Hardware for Real {}

fn observe(system: &System, gpu: &Gpu, wake: bool) -> Observation {
    let (mut uuid, mut serial) = (gpu.uuid().ok(), None);
    let condition = if !wake && state::is_asleep(gpu) {
        Condition::Asleep(Past::read(system, gpu).into())
    } else {
        match Device::open(gpu) {
            Ok(device) => {
                uuid = device.info().uuid.map(Uuid);
                let facts = Facts::gather(system, gpu, &device);
                // A firmware that has stopped answering would cost another timeout.
                let board = facts.inforom.is_ok().then(|| device.board().ok());
                serial = board.flatten().and_then(|board| board.serial);
                after_questions(gpu, facts.into())
            }
            Err(error) => Condition::Stopped(absence::not_open(gpu, &error.into())),
        }
    };
    let xids = [gpu.xids(), gpu.xids_since_reset()].into_iter().flatten();
    Observation {
        uuid,
        name: gpu.name().ok(),
        serial,
        xids: xids.flatten().collect(),
        condition,
    }
}

fn after_questions(gpu: &Gpu, facts: Box<Facts>) -> Condition {
    if state::name(gpu) == state::RUNNING {
        return Condition::Running(facts);
    }
    let why = Failure::new(Kind::Unhealthy, "the GPU stopped running during the check");
    Condition::Died(facts, absence::not_open(gpu, &why.hint("check again")))
}
