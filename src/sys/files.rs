// SPDX-License-Identifier: GPL-2.0

//! Directories of sysfs and debugfs files.
//!
//! `kernel::debugfs` does not serve, because its files do not pin the module while they are open.

use core::{ptr::NonNull, slice};

use kernel::{error::to_result, prelude::*, sync::Arc};

use super::{helpers, pci::Function, text::Cursor};

/// What can be done with a file.
pub(crate) enum Access<T> {
    /// Reading gives what the function writes.
    Read(fn(&T, &mut Cursor<'_>) -> Result),
    /// Root may write; sysfs only.
    Write(fn(&T, &[u8]) -> Result),
}

/// A file's name and behaviour.
pub(crate) type File<T> = (&'static CStr, Access<T>);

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
    raw: NonNull<c_void>,
    _contents: KBox<Contents<T>>,
}

// SAFETY: `nvgsp_dir_free()` may run on any thread, and `T` may be shared and dropped there.
unsafe impl<T: Send + Sync> Send for Directory<T> {}
// SAFETY: A shared reference gives access to nothing.
unsafe impl<T: Send + Sync> Sync for Directory<T> {}

impl<T: Send + Sync> Directory<T> {
    /// Makes the directory `nvgsp` under the device in sysfs.
    pub(crate) fn sysfs(pci: &Function, data: Arc<T>, files: &'static [File<T>]) -> Result<Self> {
        let dir = Self::new(data, files)?;
        // SAFETY: `raw` is live and complete by the invariant, and `pci` holds the device.
        to_result(unsafe { helpers::nvgsp_dir_add_sysfs(dir.raw.as_ptr(), pci.raw_device()) })?;
        Ok(dir)
    }

    /// Makes the directory `nvgsp/<device>` in debugfs.
    pub(crate) fn debugfs(pci: &Function, data: Arc<T>, files: &'static [File<T>]) -> Result<Self> {
        let dir = Self::new(data, files)?;
        // SAFETY: `raw` is live and complete by the invariant, and `pci` holds the device.
        unsafe { helpers::nvgsp_dir_add_debugfs(dir.raw.as_ptr(), pci.raw_device()) };
        Ok(dir)
    }

    fn new(data: Arc<T>, files: &'static [File<T>]) -> Result<Self> {
        let contents = KBox::new(Contents { data, files }, GFP_KERNEL)?;
        let data = core::ptr::from_ref::<Contents<T>>(&contents).cast();
        // SAFETY: The callbacks expect a `Contents<T>`, and this one outlives the directory.
        let raw = unsafe { helpers::nvgsp_dir_alloc(data, Self::show, Self::store, files.len()) };
        let raw = NonNull::new(raw).ok_or(ENOMEM)?;
        for (index, (name, access)) in files.iter().enumerate() {
            let write_only = matches!(access, Access::Write(_));
            // SAFETY: `index` is below the count given above, and `name` is static.
            unsafe {
                helpers::nvgsp_dir_name_file(raw.as_ptr(), index, name.as_char_ptr(), write_only)
            };
        }
        // INVARIANT: Allocated and named above.
        Ok(Self {
            raw,
            _contents: contents,
        })
    }

    /// # Safety
    ///
    /// `data` is a live `Contents<T>`, and `buf` is `size` initialised bytes that are ours alone.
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
        let result = match contents.files.get(file) {
            Some((_, Access::Read(read))) => read(&contents.data, &mut out),
            _ => Err(EPERM),
        };
        // CAST: A slice's length fits an `isize`, and so does an errno.
        result.map_or_else(|err| err.to_errno() as isize, |()| out.len() as isize)
    }

    /// # Safety
    ///
    /// `data` is a live `Contents<T>`, and `buf` is `len` readable bytes.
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
        super::errno(match contents.files.get(file) {
            Some((_, Access::Write(write))) => write(&contents.data, buf),
            _ => Err(EPERM),
        })
    }
}

impl<T> Drop for Directory<T> {
    fn drop(&mut self) {
        // SAFETY: `raw` is live. This waits for running callbacks, so none outlasts the contents.
        unsafe { helpers::nvgsp_dir_free(self.raw.as_ptr()) };
    }
}
