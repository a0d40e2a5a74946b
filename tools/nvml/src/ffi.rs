// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The interface to C. It checks raw arguments, and converts results to NVML's return codes.

use crate::abi::{Version, VersionFirst};
use crate::error::{self, Error, Result};
use crate::fork;
use std::ffi::{c_char, CStr};
use std::panic::{catch_unwind, AssertUnwindSafe};
use std::ptr::NonNull;

/// Defines exported C functions that fail unless `nvmlInit()` has been called. Each parameter is an
/// [`Argument`], and `name: Text[length]` becomes two C parameters, a buffer and its length. `a
///
/// b` exports the same function under several names.
macro_rules! export {
    ($($(#[$doc:meta])* fn $($name:ident)|+ ($($parameters:tt)*) $body:block)*) => {$(
        $crate::ffi::export!(@each [$($name)+] ($($parameters)*) $body);
    )*};

    (@each [$($name:ident)+] $parameters:tt $body:block) => {$(
        $crate::ffi::export!(@one $name $parameters $body);
    )+};

    (@one $name:ident ($($arg:ident: $type:ty $([$length:ident])?),* $(,)?) $body:block) => {
        #[no_mangle]
        unsafe extern "C" fn $name(
            $($arg: <$type as $crate::ffi::Argument>::Raw, $($length: u32,)?)*
        ) -> u32 {
            $crate::ffi::guard(|| {
                $crate::registry::require_init()?;
                $(
                    // SAFETY: The caller passes what NVML's reference asks for, and the value
                    // does not outlive this call.
                    let $arg = unsafe { <$type as $crate::ffi::Argument>::check($arg) }?;
                    // SAFETY: NVML's API defines this parameter as the length of the buffer.
                    $(let $arg = unsafe { $arg.with_length($length) };)?
                )*
                $body
            })
        }
    };
}
pub(crate) use export;

/// Runs the body of an exported function and returns its result code. A panic becomes `Unknown`.
pub fn guard(body: impl FnOnce() -> Result<()>) -> u32 {
    let result = fork::block_during(|| catch_unwind(AssertUnwindSafe(body)));
    error::code(&result.unwrap_or(Err(Error::Unknown)))
}

/// A parameter of an exported function.
pub trait Argument: Sized {
    /// The parameter's type in C.
    type Raw;

    /// Validates the raw C value and wraps it.
    ///
    /// # Safety
    ///
    /// A pointer must be null, or meet the invariant of `Self` for as long as the result lives.
    unsafe fn check(raw: Self::Raw) -> Result<Self>;
}

macro_rules! plain {
    ($($type:ty),*) => {$(
        impl Argument for $type {
            type Raw = Self;

            unsafe fn check(raw: Self) -> Result<Self> {
                Ok(raw)
            }
        }
    )*};
}
plain!(i32, u32, u64, usize);

fn non_null<T>(pointer: *mut T) -> Result<NonNull<T>> {
    NonNull::new(pointer).ok_or(Error::InvalidArgument)
}

/// A string from the caller.
impl Argument for String {
    type Raw = *mut c_char;

    unsafe fn check(raw: Self::Raw) -> Result<Self> {
        // SAFETY: The pointer is not null, so the caller guarantees a NUL-terminated string.
        let text = unsafe { CStr::from_ptr(non_null(raw)?.as_ptr()) };
        Ok(text.to_str().or(Err(Error::InvalidArgument))?.into())
    }
}

/// A pointer to a variable that the C caller owns. `T` must consist of integers only.
///
/// # Invariants
///
/// The pointer refers to a `T` that nothing else accesses while this value exists.
pub struct Place<T>(NonNull<T>);

impl<T> Argument for Place<T> {
    type Raw = *mut T;

    unsafe fn check(raw: *mut T) -> Result<Self> {
        non_null(raw).map(Self)
    }
}

impl<T: Copy> Place<T> {
    pub fn get(&self) -> T {
        // SAFETY: By the invariant the pointer is valid for reads, and any bytes are a valid `T`.
        unsafe { self.0.read_unaligned() }
    }

    /// Writes `value`. Always returns `Ok`, so that an exported function can end with this call.
    pub fn set(&self, value: T) -> Result<()> {
        // SAFETY: By the invariant the pointer is valid for writes.
        unsafe { self.0.write_unaligned(value) };
        Ok(())
    }
}

/// A pointer to a structure whose version field has been checked to be that of `T`.
pub struct Versioned<T>(pub Place<T>);

impl<T: VersionFirst> Argument for Versioned<T> {
    type Raw = *mut T;

    unsafe fn check(raw: *mut T) -> Result<Self> {
        // Read only the version at first, because another version of the structure may be shorter.
        let version: Version = Place(non_null(raw)?.cast()).get();
        if version != T::VERSION {
            return Err(Error::ArgumentVersionMismatch);
        }
        non_null(raw).map(Place).map(Self)
    }
}

/// An array that the C caller owns. Its length is passed in another argument.
pub struct Array<T>(*mut T);

impl<T> Argument for Array<T> {
    type Raw = *mut T;

    unsafe fn check(raw: *mut T) -> Result<Self> {
        Ok(Self(raw))
    }
}

impl<T> Array<T> {
    /// Returns pointers to the first `count` elements. A null array is an error unless `count` is
    /// 0.
    ///
    /// # Safety
    ///
    /// The array must be null or have at least `count` elements.
    pub unsafe fn first(&self, count: usize) -> Result<Vec<Place<T>>> {
        // SAFETY: `index` is below `count`, so the caller guarantees that the element exists.
        let element = |index| Ok(Place(unsafe { non_null(self.0)?.add(index) }));
        (0..count).map(element).collect()
    }
}

/// A buffer that the C caller provides to receive a string.
///
/// # Invariants
///
/// `length` bytes at `start` can be written.
pub struct Text {
    start: NonNull<u8>,
    length: usize,
}

impl Argument for Text {
    type Raw = *mut c_char;

    unsafe fn check(raw: Self::Raw) -> Result<Self> {
        let start = non_null(raw)?.cast();
        Ok(Self { start, length: 0 })
    }
}

impl Text {
    /// Sets the size of the buffer.
    ///
    /// # Safety
    ///
    /// The buffer must have at least `length` bytes.
    pub unsafe fn with_length(self, length: u32) -> Self {
        let length = length as usize;
        Self { length, ..self }
    }

    /// Writes the text and its terminator, or nothing if they do not fit.
    pub fn set(&self, text: &str) -> Result<()> {
        if text.len() >= self.length {
            return Err(Error::InsufficientSize);
        }
        // SAFETY: The text and its terminator fit in `length`, and `text` does not overlap the
        // buffer.
        unsafe {
            (self.start.as_ptr()).copy_from_nonoverlapping(text.as_ptr(), text.len());
            self.start.add(text.len()).write(0);
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_panic_becomes_an_error() {
        assert_eq!(guard(|| panic!("on purpose")), Error::Unknown as u32);
        assert_eq!(guard(|| Ok(())), 0);
    }

    #[test]
    fn text_is_written_whole_or_not_at_all() {
        for length in 0..6 {
            let mut buffer = [b'.'; 6];
            // SAFETY: The buffer is longer than `length`, and outlives the value.
            let text = unsafe {
                Text::check(buffer.as_mut_ptr().cast())
                    .unwrap()
                    .with_length(length)
            };
            let expected = match length {
                0..=3 => (Err(Error::InsufficientSize), *b"......"),
                _ => (Ok(()), *b"abc\0.."),
            };
            assert_eq!((text.set("abc"), buffer), expected);
        }
    }
}
