// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Sets of GPUs' events. The driver counts Xids, so a set only remembers how many it has delivered.

use crate::abi::EventData;
use crate::abi::{COMPUTE_INSTANCE_ID_ANY, EVENT_RECOVERY_ACTION, EVENT_XID, GPU_INSTANCE_ID_ANY};
use crate::card::Card;
use crate::error::{Error, Result};
use crate::whereabouts::{self, Whereabouts};
use nvgsp::{RecoveryAction, State, Watch, Watched};
use std::collections::{BTreeMap, VecDeque};

/// What a set has reported of one GPU.
struct Subscription {
    card: Card,
    types: u64,
    /// Counts by number and by first time, since they start again with each probe.
    xids: BTreeMap<(u32, u64), u64>,
    action: RecoveryAction,
    lost: bool,
}

impl Subscription {
    /// Makes all events of these types up to now the past. A GPU that is lent has none.
    fn start(&mut self, types: u64) -> Result<()> {
        let (new, sysfs) = (types & !self.types, &self.card.sysfs);
        if whereabouts::binding(sysfs).is_some() {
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
        let mut xids = self.card.sysfs.xids().ok()?;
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
        let action = self.card.sysfs.recovery_action().unwrap_or(self.action);
        // A GPU that is being unbound is `gone`, and so seems to need a reset.
        self.card.sysfs.is_bound() && std::mem::replace(&mut self.action, action) != action
    }

    /// The loss of the GPU is reported once, after its last events.
    fn next(&mut self) -> Result<Option<EventData>> {
        let device = self.card.handle();
        let event = |event_type, event_data| EventData {
            device,
            event_type,
            event_data,
            gpu_instance_id: GPU_INSTANCE_ID_ANY,
            compute_instance_id: COMPUTE_INSTANCE_ID_ANY,
        };
        let lost = match self.card.glance()? {
            Whereabouts::Lent | Whereabouts::InDoubt => return Ok(None),
            Whereabouts::Lost => true,
            Whereabouts::Held(state, _) => {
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

/// The GPUs of a set, in the order in which they are next asked.
#[derive(Default)]
pub struct EventSet(VecDeque<Subscription>);

impl EventSet {
    pub fn register(&mut self, card: Card, types: u64) -> Result<()> {
        let mut all = self.0.iter_mut();
        if let Some(old) = all.find(|old| old.card.handle() == card.handle()) {
            return old.start(types);
        }
        let mut new = Subscription {
            card,
            types: 0,
            xids: BTreeMap::new(),
            action: RecoveryAction::None,
            lost: false,
        };
        new.start(types)?;
        self.0.push_back(new);
        Ok(())
    }

    /// The GPUs take turns, so that a storm on one hides no other.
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
        let watch = |gpu: &Subscription| files.map(|file| gpu.card.sysfs.watch(file).ok());
        self.0.iter().flat_map(watch).flatten().collect()
    }
}
