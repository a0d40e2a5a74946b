// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Event sets for the events of individual GPUs. The driver counts each GPU's Xids, so a set needs
//! no queue and only remembers how many Xids it has delivered.

use crate::abi::EventData;
use crate::abi::{COMPUTE_INSTANCE_ID_ANY, EVENT_RECOVERY_ACTION, EVENT_XID, GPU_INSTANCE_ID_ANY};
use crate::error::{Error, Result};
use crate::known_gpu::GpuRef;
use crate::presence::{self, Presence};
use nvgsp::{RecoveryAction, State, Watch, Watched};
use std::collections::{BTreeMap, VecDeque};

/// One GPU's registration in an event set, with what has already been reported for that GPU.
struct Subscription {
    known: GpuRef,
    types: u64,
    /// How many Xids were delivered, keyed by the Xid's number and the time of its first
    /// occurrence. The time is in the key because the driver's counts restart at each probe.
    xids: BTreeMap<(u32, u64), u64>,
    action: RecoveryAction,
    lost: bool,
}

impl Subscription {
    /// Adds event types to the subscription. Events that happened before this call are not
    /// reported.
    fn start(&mut self, types: u64) -> Result<()> {
        let (new, sysfs) = (types & !self.types, &self.known.sysfs);
        if presence::binding_id(sysfs).is_some() {
            if new & EVENT_XID != 0 {
                let xids = sysfs.xids()?.into_iter();
                self.xids = xids
                    .map(|xid| ((xid.number, xid.first_ns), xid.count))
                    .collect();
            }
            if new & EVENT_RECOVERY_ACTION != 0 {
                self.action = sysfs.recovery_action()?;
            }
        }
        self.types |= types;
        Ok(())
    }

    fn next_xid(&mut self) -> Option<u32> {
        let mut xids = self.known.sysfs.xids().ok()?;
        xids.sort_by_key(|xid| xid.last_ns);
        xids.iter().find_map(|xid| {
            let delivered = self.xids.entry((xid.number, xid.first_ns)).or_default();
            (*delivered < xid.count).then(|| {
                *delivered += 1;
                xid.number
            })
        })
    }

    fn action_changed(&mut self) -> bool {
        let action = self.known.sysfs.recovery_action().unwrap_or(self.action);
        // During an unbind the state is `gone` and the action reads as a reset. Do not report that.
        self.known.sysfs.is_bound() && std::mem::replace(&mut self.action, action) != action
    }

    /// Returns the GPU's next event, if any. A lost GPU gives `GpuIsLost` once, after its last
    /// event.
    fn next(&mut self) -> Result<Option<EventData>> {
        let device = self.known.handle();
        let event = |event_type, event_data| EventData {
            device,
            event_type,
            event_data,
            gpu_instance_id: GPU_INSTANCE_ID_ANY,
            compute_instance_id: COMPUTE_INSTANCE_ID_ANY,
        };
        let lost = match self.known.poll()? {
            Presence::OtherDriver | Presence::Pending => return Ok(None),
            Presence::Lost => true,
            Presence::Bound(state, _) => {
                if let Some(xid) = (self.types & EVENT_XID != 0)
                    .then(|| self.next_xid())
                    .flatten()
                {
                    return Ok(Some(event(EVENT_XID, xid.into())));
                }
                if self.types & EVENT_RECOVERY_ACTION != 0 && self.action_changed() {
                    return Ok(Some(event(EVENT_RECOVERY_ACTION, 0)));
                }
                state == State::Gone
            }
        };
        match (std::mem::replace(&mut self.lost, lost), lost) {
            (false, true) => Err(Error::GpuIsLost),
            _ => Ok(None),
        }
    }
}

/// An event set: its GPUs, in the order in which they will next be polled.
#[derive(Default)]
pub struct EventSet(VecDeque<Subscription>);

impl EventSet {
    pub fn register(&mut self, known: GpuRef, types: u64) -> Result<()> {
        let mut all = self.0.iter_mut();
        if let Some(old) = all.find(|old| old.known.handle() == known.handle()) {
            return old.start(types);
        }
        let mut new = Subscription {
            known,
            types: 0,
            xids: BTreeMap::new(),
            action: RecoveryAction::None,
            lost: false,
        };
        new.start(types)?;
        self.0.push_back(new);
        Ok(())
    }

    /// Returns the next event of any GPU. The GPUs are polled in turn, so that a flood of events on
    /// one GPU cannot hide the events of the others.
    pub fn take(&mut self) -> Result<Option<EventData>> {
        for _ in 0..self.0.len() {
            self.0.rotate_left(1);
            if let Some(event) = self.0.back_mut().map_or(Ok(None), Subscription::next)? {
                return Ok(Some(event));
            }
        }
        Ok(None)
    }

    pub fn watches(&self) -> Vec<Watch> {
        let files = [Watched::Xids, Watched::RecoveryAction, Watched::State];
        let watch = |gpu: &Subscription| files.map(|file| gpu.known.sysfs.watch(file).ok());
        self.0.iter().flat_map(watch).flatten().collect()
    }
}
