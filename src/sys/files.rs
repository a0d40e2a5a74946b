// SPDX-License-Identifier: GPL-2.0

//! Directories of sysfs and debugfs files.
//!
//! `kernel::debugfs` is not used, because its files do not pin the module while they are open.

use core::{ptr::NonNull, slice};

use kernel::{error::to_result, prelude::*, sync::Arc};

use super::{helpers, pci::Function, text::Cursor};

type Show<T> = fn(&T, &mut Cursor<'_>) -> Result;
type Store<T> = fn(&T, &[u8]) -> Result;

/// The name and the callbacks of one sysfs or debugfs file.
pub(crate) struct File<T> {
    name: &'static CStr,
    show: Option<Show<T>>,
    store: Option<Store<T>>,
    size: usize,
}

impl<T> File<T> {
    /// Defines a read-only file that holds what `show` writes, up to one page.
    pub(crate) const fn read_only(name: &'static CStr, show: Show<T>) -> Self {
        Self::large(name, 0, show)
    }

    /// Defines a read-only file of up to `size` bytes. In sysfs it is a binary attribute.
    pub(crate) const fn large(name: &'static CStr, size: usize, show: Show<T>) -> Self {
        Self {
            name,
            show: Some(show),
            store: None,
            size,
        }
    }

    /// Defines a sysfs file that only root can write, and that cannot be read.
    pub(crate) const fn write_only(name: &'static CStr, store: Store<T>) -> Self {
        Self {
            name,
            show: None,
            store: Some(store),
            size: 0,
        }
    }

    /// Defines a sysfs file that anyone can read and only root can write.
    pub(crate) const fn read_write(name: &'static CStr, show: Show<T>, store: Store<T>) -> Self {
        Self {
            name,
            show: Some(show),
            store: Some(store),
            size: 0,
        }
    }

    fn mode(&self) -> u16 {
        self.show.map_or(0, |_| 0o444) | self.store.map_or(0, |_| 0o200)
    }
}

struct Contents<T: 'static> {
    data: Arc<T>,
    files: &'static [File<T>],
}

/// A directory that exists until it is dropped.
///
/// # Invariants
///
/// `raw` is a live `struct nvgsp_dir` whose data is `contents` and whose files all have names.
pub(crate) struct Directory<T: 'static> {
    raw: NonNull<helpers::nvgsp_dir>,
    _contents: KBox<Contents<T>>,
}

// SAFETY: `nvgsp_dir_free()` may run on any thread, and `T` may be shared and dropped there.
unsafe impl<T: Send + Sync> Send for Directory<T> {}
// SAFETY: `Directory` has no method that takes `&self`.
unsafe impl<T: Send + Sync> Sync for Directory<T> {}

impl<T: Send + Sync> Directory<T> {
    /// Creates the directory `nvgsp` under the device's directory in sysfs.
    pub(crate) fn sysfs(pci: &Function, data: Arc<T>, files: &'static [File<T>]) -> Result<Self> {
        let dir = Self::new(data, files)?;
        // SAFETY: By the invariant, `raw` is live and all its files are named. `pci` keeps the
        // device alive.
        to_result(unsafe { helpers::nvgsp_dir_add_sysfs(dir.raw.as_ptr(), pci.raw_device()) })?;
        Ok(dir)
    }

    /// Creates the directory `nvgsp/<device>` in debugfs.
    pub(crate) fn debugfs(pci: &Function, data: Arc<T>, files: &'static [File<T>]) -> Result<Self> {
        let dir = Self::new(data, files)?;
        // SAFETY: By the invariant, `raw` is live and all its files are named. `pci` keeps the
        // device alive.
        unsafe { helpers::nvgsp_dir_add_debugfs(dir.raw.as_ptr(), pci.raw_device()) };
        Ok(dir)
    }

    fn new(data: Arc<T>, files: &'static [File<T>]) -> Result<Self> {
        let contents = KBox::new(Contents { data, files }, GFP_KERNEL)?;
        let data = core::ptr::from_ref::<Contents<T>>(&contents).cast();
        // SAFETY: The callbacks expect a `Contents<T>`, and this one outlives the directory.
        let raw = unsafe {
            helpers::nvgsp_dir_alloc(data, Some(Self::show), Some(Self::store), files.len())
        };
        let raw = NonNull::new(raw).ok_or(ENOMEM)?;
        for (index, file) in files.iter().enumerate() {
            let (name, mode) = (file.name.as_char_ptr(), file.mode());
            // SAFETY: `index` is below the count given above, and `name` is static.
            unsafe { helpers::nvgsp_dir_describe_file(raw.as_ptr(), index, name, mode, file.size) };
        }
        // INVARIANT: Allocated and named above.
        Ok(Self {
            raw,
            _contents: contents,
        })
    }

    /// Fills `buf` with the contents of file number `file`. Returns their length, or a negative
    /// errno.
    ///
    /// # Safety
    ///
    /// `data` points to a live `Contents<T>`. `buf` points to `size` initialised bytes that nothing
    /// else accesses during the call.
    unsafe extern "C" fn show(
        data: *const c_void,
        file: usize,
        buf: *mut u8,
        size: usize,
    ) -> isize {
        // SAFETY: Both by this function's contract.
        let (contents, buf) = unsafe {
            (
                &*data.cast::<Contents<T>>(),
                slice::from_raw_parts_mut(buf, size),
            )
        };
        let mut out = Cursor::new(buf);
        let show = contents.files.get(file).and_then(|file| file.show);
        let result = show.map_or(Err(EPERM), |show| show(&contents.data, &mut out));
        // CAST: A slice's length fits an `isize`, and so does an errno.
        result.map_or_else(|err| err.to_errno() as isize, |()| out.len() as isize)
    }

    /// Passes the bytes that were written to file number `file` to its `store` callback.
    ///
    /// # Safety
    ///
    /// `data` points to a live `Contents<T>`, and `buf` points to `len` readable bytes.
    unsafe extern "C" fn store(
        data: *const c_void,
        file: usize,
        buf: *const u8,
        len: usize,
    ) -> c_int {
        // SAFETY: Both by this function's contract.
        let (contents, buf) = unsafe {
            (
                &*data.cast::<Contents<T>>(),
                slice::from_raw_parts(buf, len),
            )
        };
        let store = contents.files.get(file).and_then(|file| file.store);
        super::errno(store.map_or(Err(EPERM), |store| store(&contents.data, buf)))
    }
}

impl<T> Drop for Directory<T> {
    fn drop(&mut self) {
        // SAFETY: `raw` is live by the invariant. The call waits for running callbacks, so no
        // callback can use the contents after they are dropped.
        unsafe { helpers::nvgsp_dir_free(self.raw.as_ptr()) };
    }
}
