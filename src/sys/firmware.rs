// SPDX-License-Identifier: GPL-2.0

//! A large firmware file in a buffer of ours, which several devices can share and map.

use core::ptr::NonNull;

use kernel::{
    alloc::allocator::VmallocPageIter,
    bindings,
    error::to_result,
    page::AsPageIter,
    prelude::*,
    sync::{global_lock, new_mutex, Arc, Mutex},
};

use super::pci::Function;

/// A file within whole pages, which are otherwise zero. It never changes.
///
/// # Invariants
///
/// `memory` is not empty, and its length is its capacity.
pub(crate) struct File {
    memory: VVec<u8>,
    start: usize,
    len: usize,
}

impl File {
    /// Reads the file `name` to `start` in a new buffer of `size` bytes.
    ///
    /// `kernel::firmware::request_into_buf` would keep the file's length to itself.
    pub(crate) fn read(pci: &Function, name: &CStr, start: usize, size: usize) -> Result<Self> {
        let mut memory = VVec::<u8>::zeroed(size, GFP_KERNEL)?;
        // The loader takes a size of 0 to mean that it should allocate.
        let room = memory.get_mut(start..).filter(|room| !room.is_empty());
        let room = room.ok_or(EINVAL)?;

        let mut firmware = core::ptr::null();
        // SAFETY: `pci` holds the device, `name` is a C string and `room` is writable.
        to_result(unsafe {
            bindings::request_firmware_into_buf(
                &mut firmware,
                name.as_char_ptr(),
                pci.raw_device(),
                room.as_mut_ptr().cast(),
                room.len(),
            )
        })?;
        // SAFETY: The request succeeded, so `firmware` is valid until this release, which leaves a
        // caller's buffer alone.
        let len = unsafe {
            let len = (*firmware).size;
            bindings::release_firmware(firmware);
            len
        };
        // INVARIANT: `zeroed()` allocates exactly `size` bytes, and `room` was some of them.
        Ok(Self { memory, start, len })
    }

    /// The file's contents.
    pub(crate) fn data(&self) -> &[u8] {
        let rest = self.memory.get(self.start..).unwrap_or_default();
        rest.get(..self.len).unwrap_or_default()
    }
}

/// The whole buffer of a [`File`], for a table that maps it towards a device.
pub(crate) struct Pages(pub(crate) Arc<File>);

impl AsPageIter for Pages {
    type Iter<'a> = VmallocPageIter<'a>;

    fn page_iter(&mut self) -> Self::Iter<'_> {
        let memory = self.0.memory.as_slice();
        // SAFETY: By the invariant of `File` this is a whole vmalloc allocation, which `self` keeps.
        unsafe { VmallocPageIter::new(NonNull::from(memory).cast(), memory.len()) }
    }
}

/// A file, once someone has loaded it. The lock is held while someone tries.
type Slot = Mutex<Option<Arc<File>>>;

struct Wanted {
    key: usize,
    shares: usize,
    slot: Arc<Slot>,
}

global_lock! {
    // SAFETY: The module calls `init()` before it registers the driver.
    unsafe(uninit) static WANTED: Mutex<KVec<Wanted>> = KVec::new();
}

/// Makes [`SharedFile`] ready for use.
///
/// # Safety
///
/// Must be called once, before any [`SharedFile`] is made.
pub(crate) unsafe fn init() {
    // SAFETY: By this function's contract.
    unsafe { WANTED.init() };
}

/// An interest in a file. All who have one at the same time get the same copy.
pub(crate) struct SharedFile {
    key: usize,
    slot: Arc<Slot>,
}

impl SharedFile {
    /// Joins those who want the file that `key` stands for.
    pub(crate) fn new(key: usize) -> Result<Self> {
        let mut all = WANTED.lock();
        if let Some(wanted) = all.iter_mut().find(|wanted| wanted.key == key) {
            wanted.shares += 1;
            let slot = wanted.slot.clone();
            return Ok(Self { key, slot });
        }
        let slot: Arc<Slot> = Arc::pin_init(new_mutex!(None), GFP_KERNEL)?;
        let wanted = Wanted {
            key,
            shares: 1,
            slot: slot.clone(),
        };
        all.push(wanted, GFP_KERNEL)?;
        Ok(Self { key, slot })
    }

    /// The file, from `load` if nobody has it yet. A failure is not shared: the next one tries too.
    pub(crate) fn get_or_load(&self, load: impl FnOnce() -> Result<File>) -> Result<Arc<File>> {
        let mut slot = self.slot.lock();
        match &*slot {
            Some(file) => Ok(file.clone()),
            None => Ok(slot.insert(Arc::new(load()?, GFP_KERNEL)?).clone()),
        }
    }
}

impl Drop for SharedFile {
    fn drop(&mut self) {
        let mut all = WANTED.lock();
        all.retain(|wanted| {
            wanted.shares -= usize::from(wanted.key == self.key);
            wanted.shares > 0
        });
        if all.is_empty() {
            // Nothing would free it when the module goes.
            *all = KVec::new();
        }
    }
}
