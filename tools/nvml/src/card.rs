// SPDX-License-Identifier: GPL-2.0 OR MIT

//! What a handle stands for: one board at one address, whoever has it now.

use crate::abi::Handle;
use crate::error::{Error, Result};
use crate::lock;
use crate::whereabouts::{self, Whereabouts};
use nvgsp::{mig, State, Uuid};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Mutex, OnceLock};
use std::time::{Duration, Instant};

const KEPT_FOR: Duration = Duration::from_secs(600);

/// It is never freed, so its handle is valid for good and never reused.
pub type Card = &'static KnownGpu;

/// A GPU that has been seen.
pub struct KnownGpu {
    pub sysfs: nvgsp::Gpu,
    /// Unset for a GPU that has yet to boot. It becomes the first board that does so here.
    uuid: OnceLock<Option<Uuid>>,
    name: OnceLock<String>,
    /// Whether the last board to boot here was another.
    replaced: AtomicBool,
    /// Held while the fwctl device is open, so that a process takes one of the GPU's files at most.
    pub fwctl: Mutex<()>,
    /// The encoder's and the decoder's sampling period.
    pub periods: [Kept<u32>; 2],
    pub mig_mode: Kept<Option<mig::Mode>>,
}

impl KnownGpu {
    pub fn create(sysfs: nvgsp::Gpu) -> Card {
        Box::leak(Box::new(Self {
            sysfs,
            uuid: OnceLock::new(),
            name: OnceLock::new(),
            replaced: AtomicBool::new(false),
            fwctl: Mutex::default(),
            periods: Default::default(),
            mig_mode: Kept::default(),
        }))
    }

    pub fn handle(&'static self) -> Handle {
        std::ptr::from_ref(self).addr()
    }

    pub fn uuid(&self) -> Option<Uuid> {
        *self.uuid.get()?
    }

    pub fn name(&self) -> Result<&str> {
        Ok(self.name.get().ok_or(Error::NotSupported)?)
    }

    /// Learns which board nvgsp holds at this address, and says whether it is this one.
    pub fn recognize(&self, uuid: Option<Uuid>) -> bool {
        let same = *self.uuid.get_or_init(|| uuid) == uuid;
        self.replaced.store(!same, Relaxed);
        if same && self.name.get().is_none() {
            if let Ok(name) = self.sysfs.name() {
                self.name.get_or_init(|| name);
            }
        }
        same
    }

    pub fn is_replaced(&self) -> bool {
        self.replaced.load(Relaxed)
    }

    /// Where this board is, given where the one at its address is.
    fn own(&self, found: Whereabouts) -> Whereabouts {
        match found {
            Whereabouts::Held(_, uuid) if self.recognize(uuid) => found,
            _ if self.is_replaced() => Whereabouts::Lost,
            _ => found,
        }
    }

    pub fn glance(&self) -> Result<Whereabouts> {
        Ok(self.own(whereabouts::glance(&self.sysfs)?))
    }

    /// Its state, or `None` while it is lent. It is an error if it is lost.
    pub fn state(&self) -> Result<Option<State>> {
        match self.own(whereabouts::settle(&self.sysfs)?) {
            Whereabouts::Held(State::Gone, _) | Whereabouts::Lost => Err(Error::GpuIsLost),
            Whereabouts::Held(state, _) => Ok(Some(state)),
            Whereabouts::Lent | Whereabouts::InDoubt => Ok(None),
        }
    }
}

/// Something that monitors ask at each refresh, and that only the firmware knows. Asking it that
/// often would keep the GPU from sleeping.
#[derive(Default)]
pub struct Kept<T>(Mutex<Option<(T, Instant, Epoch)>>);

/// It changes with a probe, a recovery or a reset.
type Epoch = [Option<u64>; 3];

impl<T: Copy> Kept<T> {
    pub fn get_or(&self, gpu: &nvgsp::Gpu, ask: impl FnOnce() -> Result<T>) -> Result<T> {
        let binding = whereabouts::binding(gpu);
        let epoch = [binding, gpu.recoveries().ok(), gpu.resets().ok()];
        let kept = lock(&self.0).filter(|(_, told, of)| told.elapsed() < KEPT_FOR && *of == epoch);
        if let Some((value, ..)) = kept {
            return Ok(value);
        }
        let value = ask()?;
        *lock(&self.0) = Some((value, Instant::now(), epoch));
        Ok(value)
    }
}
