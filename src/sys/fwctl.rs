// SPDX-License-Identifier: GPL-2.0

//! A safe wrapper for registering a fwctl device.
//!
//! `kernel::fwctl` is not used, because it needs `CONFIG_FWCTL=y` and supports only a fixed list of
//! device types.

use core::{marker::PhantomData, mem::MaybeUninit, ptr::NonNull, slice};

use kernel::{bindings, error::to_result, prelude::*, sync::Arc};

use super::pci::Function;

/// The state of one open fwctl file. Its methods may run concurrently. It is dropped when the file
/// is closed.
pub(crate) trait Context: Sized + Send + Sync + 'static {
    /// The state that all open files of one device share.
    type Device: Send + Sync + 'static;

    /// The device type that `FWCTL_INFO` reports.
    const DEVICE_TYPE: u32;

    /// Creates the state for a newly opened file.
    fn open(device: Arc<Self::Device>) -> Result<Self>;

    /// Returns the device-specific data for `FWCTL_INFO`.
    fn info(&self) -> Result<KVec<u8>>;

    /// Handles `FWCTL_RPC` by overwriting the request in `message` with a reply of the same length.
    /// `room` is the size of the user's reply buffer.
    fn rpc(&self, scope: u32, message: &mut [u8], room: usize) -> Result;
}

/// The layout of the memory that `_fwctl_alloc_device()` allocates.
#[repr(C)]
struct RawDevice<T: Context> {
    core: bindings::fwctl_device,
    /// Borrowed from the [`Registration`].
    shared: *const T::Device,
}

/// The layout of the memory that the fwctl core allocates for each open file.
#[repr(C)]
struct RawFile<T> {
    core: bindings::fwctl_uctx,
    /// Initialised from a successful `open_uctx` until `close_uctx`.
    context: MaybeUninit<T>,
}

/// A registered fwctl device. Dropping it unregisters the device and closes any open files.
///
/// # Invariants
///
/// `raw` is a registered device to which `self` holds a reference, and its `shared` field points to
/// `_shared`.
pub(crate) struct Registration<T: Context> {
    raw: NonNull<bindings::fwctl_device>,
    _shared: Arc<T::Device>,
    _context: PhantomData<T>,
}

// SAFETY: The device may be unregistered on any thread.
unsafe impl<T: Context> Send for Registration<T> {}
// SAFETY: `Registration` has no method that takes `&self`.
unsafe impl<T: Context> Sync for Registration<T> {}

impl<T: Context> Registration<T> {
    const OPS: bindings::fwctl_ops = bindings::fwctl_ops {
        device_type: T::DEVICE_TYPE,
        uctx_size: size_of::<RawFile<T>>(),
        open_uctx: Some(Self::open),
        close_uctx: Some(Self::close),
        info: Some(Self::info),
        fw_rpc: Some(Self::rpc),
    };

    /// Registers a fwctl device as a child of `pci`.
    pub(crate) fn new(pci: &Function, shared: Arc<T::Device>) -> Result<Self> {
        const_assert!(align_of::<RawFile<T>>() <= align_of::<u64>());
        let ops: &'static _ = &Self::OPS;
        let size = size_of::<RawDevice<T>>();
        // SAFETY: `pci` keeps the parent alive, `ops` is static, and `size` covers a
        // `fwctl_device`.
        let raw = unsafe { bindings::_fwctl_alloc_device(pci.raw_device(), ops, size) };
        let raw = NonNull::new(raw).ok_or(ENOMEM)?;

        // SAFETY: `raw` has the size of a `RawDevice`, and is ours alone until it is registered.
        let registered = to_result(unsafe {
            (*raw.cast::<RawDevice<T>>().as_ptr()).shared = Arc::as_ptr(&shared);
            bindings::fwctl_register(raw.as_ptr())
        });
        if let Err(err) = registered {
            // SAFETY: This gives up the reference from the allocation.
            unsafe { bindings::put_device(&raw mut (*raw.as_ptr()).dev) };
            return Err(err);
        }
        // INVARIANT: Set up and registered above.
        Ok(Self {
            raw,
            _shared: shared,
            _context: PhantomData,
        })
    }

    /// Returns a pointer to the context of `file`. The core allocates a whole `RawFile` for each
    /// file.
    fn context(file: *mut bindings::fwctl_uctx) -> *mut T {
        file.wrapping_byte_add(core::mem::offset_of!(RawFile<T>, context))
            .cast()
    }

    /// Creates the context of a newly opened file.
    ///
    /// # Safety
    ///
    /// Only the fwctl core may call this, as `open_uctx` of a registered device.
    unsafe extern "C" fn open(file: *mut bindings::fwctl_uctx) -> c_int {
        // SAFETY: The file's device is a `RawDevice<T>`. While it is registered, `shared` points
        // into an `Arc` that the registration holds.
        let shared = unsafe {
            kernel::sync::ArcBorrow::from_raw((*(*file).fwctl.cast::<RawDevice<T>>()).shared)
        };
        // SAFETY: The file is new, so nothing else accesses the memory for its context.
        super::errno(T::open(shared.into()).map(|new| unsafe { Self::context(file).write(new) }))
    }

    /// Drops the context of a file that is being closed.
    ///
    /// # Safety
    ///
    /// Only the fwctl core may call this, as `close_uctx`: once for each open file, and while no
    /// other callback runs on that file.
    unsafe extern "C" fn close(file: *mut bindings::fwctl_uctx) {
        // SAFETY: `open` initialised the context, and it is not used again.
        unsafe { Self::context(file).drop_in_place() };
    }

    /// Returns the device-specific data for `FWCTL_INFO`, in memory that the core frees.
    ///
    /// # Safety
    ///
    /// Only the fwctl core may call this, as `info` of an open file.
    unsafe extern "C" fn info(file: *mut bindings::fwctl_uctx, len: *mut usize) -> *mut c_void {
        // SAFETY: The file is open, so its context is initialised.
        match unsafe { &*Self::context(file) }.info() {
            // An empty vector has no allocation for the core to free.
            Ok(info) if info.is_empty() => EINVAL.to_ptr(),
            Ok(info) => {
                let (bytes, info_len, _) = info.into_raw_parts();
                // SAFETY: The core passes a place for the length. It frees `bytes` with `kfree()`.
                unsafe { len.write(info_len) };
                bytes.cast()
            }
            Err(err) => err.to_ptr(),
        }
    }

    /// Handles `FWCTL_RPC`, and returns the request's buffer with the reply in it.
    ///
    /// # Safety
    ///
    /// Only the fwctl core may call this, as `fw_rpc` of an open file.
    unsafe extern "C" fn rpc(
        file: *mut bindings::fwctl_uctx,
        scope: bindings::fwctl_rpc_scope,
        request: *mut c_void,
        len: usize,
        reply_len: *mut usize,
    ) -> *mut c_void {
        // SAFETY: The file is open. `request` is the core's own copy of `len` bytes, and not NULL
        // even if there are none. `reply_len` holds the size of the user's buffer.
        let (context, message, reply_len) = unsafe {
            (
                &*Self::context(file),
                slice::from_raw_parts_mut(request.cast::<u8>(), len),
                &mut *reply_len,
            )
        };
        match context.rpc(scope.0, message, *reply_len) {
            Ok(()) => {
                *reply_len = len;
                request
            }
            Err(err) => err.to_ptr(),
        }
    }
}

impl<T: Context> Drop for Registration<T> {
    fn drop(&mut self) {
        // SAFETY: By the invariant. No callback runs once `fwctl_unregister()` has returned.
        unsafe {
            bindings::fwctl_unregister(self.raw.as_ptr());
            bindings::put_device(&raw mut (*self.raw.as_ptr()).dev);
        }
    }
}
