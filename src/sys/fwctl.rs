// SPDX-License-Identifier: GPL-2.0

//! A fwctl device.
//!
//! `kernel::fwctl` needs `CONFIG_FWCTL=y`, and its device types are a closed list.

use core::{marker::PhantomData, mem::MaybeUninit, ptr::NonNull, slice};

use kernel::{bindings, error::to_result, prelude::*, sync::Arc};

use super::pci::Function;

/// The state of one open file. Calls on it run concurrently, and dropping it is the close.
pub(crate) trait Context: Sized + Send + Sync + 'static {
    /// What all the files of one device share.
    type Device: Send + Sync + 'static;

    /// Reported by `FWCTL_INFO`.
    const DEVICE_TYPE: u32;

    /// Opens a file.
    fn open(device: Arc<Self::Device>) -> Result<Self>;

    /// The device data of `FWCTL_INFO`.
    fn info(&self) -> Result<KVec<u8>>;

    /// Serves `FWCTL_RPC` by turning the request into a reply of the same length, for which the
    /// caller has `room` bytes.
    fn rpc(&self, scope: u32, message: &mut [u8], room: usize) -> Result;
}

/// What `_fwctl_alloc_device()` allocates for us.
#[repr(C)]
struct RawDevice<T: Context> {
    core: bindings::fwctl_device,
    /// Borrowed from the [`Registration`].
    shared: *const T::Device,
}

/// What the core allocates for each open file.
#[repr(C)]
struct RawFile<T> {
    core: bindings::fwctl_uctx,
    /// Initialised from a successful `open_uctx` until `close_uctx`.
    context: MaybeUninit<T>,
}

/// A fwctl device that exists until it is dropped, which closes the files that are still open.
///
/// # Invariants
///
/// `raw` is a registered device that we hold a reference to, and points to `_shared`.
pub(crate) struct Registration<T: Context> {
    raw: NonNull<bindings::fwctl_device>,
    _shared: Arc<T::Device>,
    _context: PhantomData<T>,
}

// SAFETY: The device may be unregistered on any thread.
unsafe impl<T: Context> Send for Registration<T> {}
// SAFETY: A shared reference gives access to nothing.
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

    /// Registers a device under `pci`.
    pub(crate) fn new(pci: &Function, shared: Arc<T::Device>) -> Result<Self> {
        const_assert!(align_of::<RawFile<T>>() <= align_of::<u64>());
        let ops: &'static _ = &Self::OPS;
        let size = size_of::<RawDevice<T>>();
        // SAFETY: `pci` holds the parent, `ops` is static, and `size` covers a `fwctl_device`.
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

    /// Where the context of `file` is. The core allocates `uctx_size` bytes for each file.
    fn context(file: *mut bindings::fwctl_uctx) -> *mut T {
        file.wrapping_byte_add(core::mem::offset_of!(RawFile<T>, context))
            .cast()
    }

    /// # Safety
    ///
    /// Only the fwctl core calls this, as `open_uctx` of a registered device.
    unsafe extern "C" fn open(file: *mut bindings::fwctl_uctx) -> c_int {
        // SAFETY: The file's device is a `RawDevice<T>`. While it is registered, `shared` points
        // into an `Arc` that the registration holds.
        let shared = unsafe {
            kernel::sync::ArcBorrow::from_raw((*(*file).fwctl.cast::<RawDevice<T>>()).shared)
        };
        // SAFETY: The file is new, so the room for its context is ours to fill.
        super::errno(T::open(shared.into()).map(|new| unsafe { Self::context(file).write(new) }))
    }

    /// # Safety
    ///
    /// Only the fwctl core calls this, as `close_uctx`: once for an open file, with no other call.
    unsafe extern "C" fn close(file: *mut bindings::fwctl_uctx) {
        // SAFETY: `open` initialised it, and it is not used again.
        unsafe { Self::context(file).drop_in_place() };
    }

    /// # Safety
    ///
    /// Only the fwctl core calls this, as `info` of an open file.
    unsafe extern "C" fn info(file: *mut bindings::fwctl_uctx, len: *mut usize) -> *mut c_void {
        // SAFETY: The file is open.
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

    /// # Safety
    ///
    /// Only the fwctl core calls this, as `fw_rpc` of an open file.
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
