// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Event sets. The driver counts Xids, so a set only remembers how many it has delivered.

use crate::abi::{EventData, Handle};
use crate::abi::{COMPUTE_INSTANCE_ID_ANY, EVENT_RECOVERY_ACTION, EVENT_XID, GPU_INSTANCE_ID_ANY};
use crate::error::{Error, Result};
use crate::ffi::Argument;
use crate::lock;
use crate::registry::{self, KnownGpu};
use nvgsp::{RecoveryAction, Watch, Watched};
use std::collections::{BTreeMap, VecDeque};
use std::sync::Mutex;
use std::time::{Duration, Instant};

/// How often a waiter looks for what no open file tells: a GPU's return, or a new registration.
const LOOK_AGAIN: Duration = Duration::from_millis(500);

/// What a set has reported of one GPU.
struct Subscription {
    card: &'static KnownGpu,
    types: u64,
    /// Counts by number and by first time, since they start again with each probe.
    xids: BTreeMap<(u32, u64), u64>,
    action: RecoveryAction,
    lost: bool,
}

impl Subscription {
    /// Makes all events of these types up to now the past.
    fn start(&mut self, types: u64) -> Result<()> {
        let (new, sysfs) = (types & !self.types, &self.card.sysfs);
        if new & EVENT_XID != 0 {
            let xids = sysfs.xids()?.into_iter();
            self.xids = xids
                .map(|xid| ((xid.number, xid.first_ns), xid.count))
                .collect();
        }
        if new & EVENT_RECOVERY_ACTION != 0 {
            self.action = sysfs.recovery_action()?;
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
        std::mem::replace(&mut self.action, action) != action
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
        let lost = self.card.state() == Err(Error::GpuIsLost);
        if self.card.is_held()? {
            if let Some(xid) = (self.types & EVENT_XID != 0)
                .then(|| self.next_xid())
                .flatten()
            {
                return Ok(Some(event(EVENT_XID, xid.into())));
            }
            if self.types & EVENT_RECOVERY_ACTION != 0 && self.action_changed() {
                return Ok(Some(event(EVENT_RECOVERY_ACTION, 0)));
            }
        }
        match (std::mem::replace(&mut self.lost, lost), lost) {
            (false, true) => Err(Error::GpuIsLost),
            _ => Ok(None),
        }
    }
}

/// The GPUs of a set, in the order in which they are next asked.
type Subscriptions = VecDeque<Subscription>;

struct Sets {
    last: Handle,
    all: BTreeMap<Handle, Subscriptions>,
}

/// It is not held while anybody sleeps.
static SETS: Mutex<Sets> = Mutex::new(Sets {
    last: 0,
    all: BTreeMap::new(),
});

/// An `nvmlEventSet_t`. Another thread may free it at any time.
pub struct EventSet(pub Handle);

impl Argument for EventSet {
    type Raw = Handle;

    unsafe fn check(handle: Handle) -> Result<Self> {
        Self(handle).with(|_| Ok(Self(handle)))
    }
}

impl EventSet {
    pub fn create() -> Self {
        let mut sets = lock(&SETS);
        let handle = sets.last + 1;
        sets.last = handle;
        sets.all.insert(handle, VecDeque::new());
        Self(handle)
    }

    pub fn free(self) {
        lock(&SETS).all.remove(&self.0);
    }

    fn with<T>(&self, act: impl FnOnce(&mut Subscriptions) -> Result<T>) -> Result<T> {
        act(lock(&SETS)
            .all
            .get_mut(&self.0)
            .ok_or(Error::InvalidArgument)?)
    }

    pub fn register(&self, card: &'static KnownGpu, types: u64) -> Result<()> {
        self.with(|set| {
            if let Some(old) = set
                .iter_mut()
                .find(|old| old.card.handle() == card.handle())
            {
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
            set.push_back(new);
            Ok(())
        })
    }

    /// The GPUs take turns, so that a storm on one hides no other.
    fn next(&self) -> Result<Option<EventData>> {
        self.with(|set| {
            for _ in 0..set.len() {
                set.rotate_left(1);
                if let Some(event) = set.back_mut().map_or(Ok(None), Subscription::next)? {
                    return Ok(Some(event));
                }
            }
            Ok(None)
        })
    }

    fn watches(&self) -> Result<Vec<Watch>> {
        let files = [Watched::Xids, Watched::RecoveryAction, Watched::State];
        let watch = |gpu: &Subscription| files.map(|file| gpu.card.sysfs.watch(file).ok());
        self.with(|set| Ok(set.iter().flat_map(watch).flatten().collect()))
    }

    pub fn wait(&self, timeout: Duration) -> Result<EventData> {
        let start = Instant::now();
        loop {
            registry::require_init()?;
            // Opened first, so that what comes after the look ends the sleep.
            let watches = self.watches()?;
            if let Some(event) = self.next()? {
                return Ok(event);
            }
            let left = timeout.checked_sub(start.elapsed()).ok_or(Error::Timeout)?;
            let (nap, asleep) = (left.min(LOOK_AGAIN), Instant::now());
            // A signal ends the wait, as the reference says.
            if Watch::wait(&watches, Some(nap))?.is_empty() && asleep.elapsed() < nap {
                return Err(Error::Timeout);
            }
        }
    }
}
