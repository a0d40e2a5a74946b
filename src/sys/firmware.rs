// SPDX-License-Identifier: GPL-2.0

//! Loads a large firmware file into a driver-owned buffer that several devices can share and map.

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

/// An immutable firmware file in a buffer of whole pages. The rest of the buffer is zero.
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
    /// Loads the file `name` at offset `start` of a new buffer of `size` bytes.
    ///
    /// `kernel::firmware::request_into_buf` is not used, because it does not return the file's
    /// length.
    pub(crate) fn read(pci: &Function, name: &CStr, start: usize, size: usize) -> Result<Self> {
        let mut memory = VVec::<u8>::zeroed(size, GFP_KERNEL)?;
        // Reject an empty range, because the loader would then allocate a buffer of its own.
        let room = memory.get_mut(start..).filter(|room| !room.is_empty());
        let room = room.ok_or(EINVAL)?;

        let mut firmware = core::ptr::null();
        // SAFETY: `pci` keeps the device alive, `name` is a C string and `room` is writable.
        to_result(unsafe {
            bindings::request_firmware_into_buf(
                &mut firmware,
                name.as_char_ptr(),
                pci.raw_device(),
                room.as_mut_ptr().cast(),
                room.len(),
            )
        })?;
        // SAFETY: The request succeeded, so `firmware` is valid until it is released here. The
        // release does not free a buffer that the caller supplied.
        let len = unsafe {
            let len = (*firmware).size;
            bindings::release_firmware(firmware);
            len
        };
        // INVARIANT: `zeroed()` allocates exactly `size` bytes, and the nonempty `room` is part of
        // them.
        Ok(Self { memory, start, len })
    }

    /// Returns the file's contents.
    pub(crate) fn data(&self) -> &[u8] {
        let rest = self.memory.get(self.start..).unwrap_or_default();
        rest.get(..self.len).unwrap_or_default()
    }
}

/// The pages of a [`File`]'s whole buffer, for mapping with a scatter-gather table.
pub(crate) struct Pages(pub(crate) Arc<File>);

impl AsPageIter for Pages {
    type Iter<'a> = VmallocPageIter<'a>;

    fn page_iter(&mut self) -> Self::Iter<'_> {
        let memory = self.0.memory.as_slice();
        // SAFETY: By the invariant of `File`, this is a whole vmalloc allocation. `self` keeps it
        // alive.
        unsafe { VmallocPageIter::new(NonNull::from(memory).cast(), memory.len()) }
    }
}

/// Holds a shared file once it is loaded. The lock is held during a load.
type Slot = Mutex<Option<Arc<File>>>;

struct SharedEntry {
    key: usize,
    shares: usize,
    slot: Arc<Slot>,
}

global_lock! {
    // SAFETY: The module calls `init()` before it registers the driver.
    unsafe(uninit) static SHARED_FILES: Mutex<KVec<SharedEntry>> = KVec::new();
}

/// Initialises the global list that [`SharedFile`] uses.
///
/// # Safety
///
/// Must be called only once, before any [`SharedFile`] is created.
pub(crate) unsafe fn init() {
    // SAFETY: By this function's contract.
    unsafe { SHARED_FILES.init() };
}

/// A handle to a firmware file. All handles with the same key that exist at the same time share one
/// copy of the file.
pub(crate) struct SharedFile {
    key: usize,
    slot: Arc<Slot>,
}

impl SharedFile {
    /// Creates a handle to the file that `key` identifies. This does not load the file.
    pub(crate) fn new(key: usize) -> Result<Self> {
        let mut all = SHARED_FILES.lock();
        if let Some(entry) = all.iter_mut().find(|entry| entry.key == key) {
            entry.shares += 1;
            let slot = entry.slot.clone();
            return Ok(Self { key, slot });
        }
        let slot: Arc<Slot> = Arc::pin_init(new_mutex!(None), GFP_KERNEL)?;
        let entry = SharedEntry {
            key,
            shares: 1,
            slot: slot.clone(),
        };
        all.push(entry, GFP_KERNEL)?;
        Ok(Self { key, slot })
    }

    /// Returns the shared file, and calls `load` if it is not loaded yet. After a failed load, the
    /// next caller tries again with its own `load`.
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
        let mut all = SHARED_FILES.lock();
        all.retain(|entry| {
            entry.shares -= usize::from(entry.key == self.key);
            entry.shares > 0
        });
        if all.is_empty() {
            // Free the list's memory, because a static is not dropped when the module is unloaded.
            *all = KVec::new();
        }
    }
}
