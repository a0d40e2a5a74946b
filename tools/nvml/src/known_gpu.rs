// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The object behind an NVML device handle: one physical GPU at one PCI address, whichever driver
//! it is bound to now.

use crate::abi::Handle;
use crate::error::{Error, Result};
use crate::lock;
use crate::presence::{self, Presence};
use nvgsp::{mig, State, Uuid};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Mutex, OnceLock};
use std::time::{Duration, Instant};

const CACHE_LIFETIME: Duration = Duration::from_secs(600);

/// A reference to a [`KnownGpu`]. Those are never freed, so a handle stays valid and is never
/// reused.
pub type GpuRef = &'static KnownGpu;

/// A GPU that the library has seen since it was loaded.
pub struct KnownGpu {
    pub sysfs: nvgsp::Gpu,
    /// The UUID of the first GPU that booted at this address. It is unset until then.
    uuid: OnceLock<Option<Uuid>>,
    name: OnceLock<String>,
    /// Whether a GPU with a different UUID was the last to boot at this address.
    replaced: AtomicBool,
    /// Held while the fwctl device is open. The driver limits the open files of each GPU, and this
    /// keeps a process from using more than one.
    pub fwctl: Mutex<()>,
    /// The encoder's and the decoder's sampling period.
    pub periods: [Cached<u32>; 2],
    pub mig_mode: Cached<Option<mig::Mode>>,
}

impl KnownGpu {
    pub fn create(sysfs: nvgsp::Gpu) -> GpuRef {
        Box::leak(Box::new(Self {
            sysfs,
            uuid: OnceLock::new(),
            name: OnceLock::new(),
            replaced: AtomicBool::new(false),
            fwctl: Mutex::default(),
            periods: Default::default(),
            mig_mode: Cached::default(),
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

    /// Records that nvgsp now has the GPU with `uuid` at this address, and returns whether that is
    /// the GPU which `self` describes.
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

    /// Turns the status of this GPU's address into the status of this GPU, which is lost if another
    /// GPU has replaced it.
    fn own(&self, found: Presence) -> Presence {
        match found {
            Presence::Bound(_, uuid) if self.recognize(uuid) => found,
            _ if self.is_replaced() => Presence::Lost,
            _ => found,
        }
    }

    pub fn poll(&self) -> Result<Presence> {
        Ok(self.own(presence::poll(&self.sysfs)?))
    }

    /// Returns the driver's state for the GPU, or `None` while another driver has the GPU. Fails
    /// with `GpuIsLost` if the GPU is lost.
    pub fn state(&self) -> Result<Option<State>> {
        match self.own(presence::settle(&self.sysfs)?) {
            Presence::Bound(State::Gone, _) | Presence::Lost => Err(Error::GpuIsLost),
            Presence::Bound(state, _) => Ok(Some(state)),
            Presence::OtherDriver | Presence::Pending => Ok(None),
        }
    }
}

/// A cached answer of the firmware, for values that monitoring programs read at every refresh.
/// Querying the firmware that often would keep the GPU from suspending.
#[derive(Default)]
pub struct Cached<T>(Mutex<Option<(T, Instant, Epoch)>>);

/// Counters that change with each probe, recovery or reset, and so invalidate a cached value.
type Epoch = [Option<u64>; 3];

impl<T: Copy> Cached<T> {
    pub fn get_or(&self, gpu: &nvgsp::Gpu, query: impl FnOnce() -> Result<T>) -> Result<T> {
        let binding_id = presence::binding_id(gpu);
        let epoch = [binding_id, gpu.recoveries().ok(), gpu.resets().ok()];
        let cached =
            lock(&self.0).filter(|(_, told, of)| told.elapsed() < CACHE_LIFETIME && *of == epoch);
        if let Some((value, ..)) = cached {
            return Ok(value);
        }
        let value = query()?;
        *lock(&self.0) = Some((value, Instant::now(), epoch));
        Ok(value)
    }
}
