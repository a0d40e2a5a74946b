// SPDX-License-Identifier: GPL-2.0 OR MIT

//! What lasts between calls: the count of `nvmlInit()`s, and the GPUs that have been seen.

use crate::abi::Handle;
use crate::error::{Error, Result};
use crate::lock;
use nvgsp::{State, System, Uuid};
use std::sync::Mutex;
use std::time::Instant;

/// A GPU that has been seen. It is never freed, so its handle is valid for good and never reused.
pub struct KnownGpu {
    pub sysfs: nvgsp::Gpu,
    pub uuid: Option<Uuid>,
    /// Held while the fwctl device is open, so that a process takes one of the GPU's files at most.
    pub fwctl: Mutex<()>,
    /// The encoder's and the decoder's sampling period, and when the firmware told it.
    pub periods: [Mutex<Option<(u32, Instant)>>; 2],
}

impl KnownGpu {
    pub fn handle(&'static self) -> Handle {
        std::ptr::from_ref(self).addr()
    }

    /// Whether nvgsp holds this very GPU, and not another that has taken its slot.
    pub fn is_held(&self) -> Result<bool> {
        match uuid_of(&self.sysfs) {
            Err(Error::GpuIsLost) => Ok(false),
            uuid => Ok(uuid? == self.uuid),
        }
    }

    /// Its state, unless it is lost.
    pub fn state(&self) -> Result<State> {
        match self.sysfs.state().map_err(Error::from) {
            Ok(State::Gone) | Err(Error::NotSupported) => Err(Error::GpuIsLost),
            Ok(_) if !self.is_held()? => Err(Error::GpuIsLost),
            state => state,
        }
    }
}

/// It counts as lost before the firmware's first boot too.
fn uuid_of(gpu: &nvgsp::Gpu) -> Result<Option<Uuid>> {
    match gpu.uuid() {
        Ok(uuid) => Ok(Some(uuid)),
        Err(error) => match error.raw_os_error() {
            Some(libc::ENODATA) => Ok(None),
            Some(libc::ENOENT) => Err(Error::GpuIsLost),
            _ => Err(error.into()),
        },
    }
}

struct Registry {
    /// Those not yet shut down. `None` before the first.
    inits: Option<usize>,
    seen: Vec<&'static KnownGpu>,
    /// By index. Until the last `nvmlShutdown()` it only grows.
    numbered: Vec<&'static KnownGpu>,
}

static REGISTRY: Mutex<Registry> = Mutex::new(Registry {
    inits: None,
    seen: Vec::new(),
    numbered: Vec::new(),
});

impl Registry {
    fn add(&mut self, sysfs: nvgsp::Gpu, uuid: Option<Uuid>) {
        let address = sysfs.address();
        let same = |entry: &&KnownGpu| (entry.sysfs.address(), entry.uuid) == (address, uuid);
        let entry = self.seen.iter().copied().find(same).unwrap_or_else(|| {
            let entry = Box::leak(Box::new(KnownGpu {
                sysfs,
                uuid,
                fwctl: Mutex::default(),
                periods: Default::default(),
            }));
            self.seen.push(entry);
            entry
        });
        if !self.numbered.iter().any(same) {
            self.numbered.push(entry);
        }
    }
}

/// Numbers the GPUs that have come since the last time, and returns all that have a number.
pub fn scan() -> Vec<&'static KnownGpu> {
    let held = System::new().bound_gpus().into_iter();
    let found: Vec<_> = held
        .filter_map(|gpu| Some((uuid_of(&gpu).ok()?, gpu)))
        .collect();
    let mut registry = lock(&REGISTRY);
    if registry.inits > Some(0) {
        for (uuid, gpu) in found {
            registry.add(gpu, uuid);
        }
    }
    registry.numbered.clone()
}

pub fn init() -> Result<()> {
    if !System::new().driver_loaded() {
        return Err(Error::DriverNotLoaded);
    }
    *lock(&REGISTRY).inits.get_or_insert(0) += 1;
    scan();
    Ok(())
}

/// The reference lets a caller shut down more often than it has initialized.
pub fn shutdown() -> Result<()> {
    let mut registry = lock(&REGISTRY);
    let left = registry
        .inits
        .ok_or(Error::Uninitialized)?
        .saturating_sub(1);
    registry.inits = Some(left);
    if left == 0 {
        registry.numbered.clear();
    }
    Ok(())
}

pub fn require_init() -> Result<()> {
    match lock(&REGISTRY).inits {
        None | Some(0) => Err(Error::Uninitialized),
        _ => Ok(()),
    }
}

/// The GPUs by index.
pub fn numbered() -> Vec<&'static KnownGpu> {
    lock(&REGISTRY).numbered.clone()
}

pub fn by_handle(handle: Handle) -> Result<&'static KnownGpu> {
    let registry = lock(&REGISTRY);
    let entry = registry.seen.iter().find(|entry| entry.handle() == handle);
    entry.copied().ok_or(Error::InvalidArgument)
}
