// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Makes `fork()` wait until other threads have left the library, so that the child inherits none
//! of the library's held locks or open files.

use crate::lock;
use std::cell::Cell;
use std::mem::ManuallyDrop;
use std::os::fd::{AsFd, AsRawFd, RawFd};
use std::sync::{Mutex, PoisonError, RwLock, RwLockReadGuard, RwLockWriteGuard};

/// Each NVML call holds this lock for reading, and `fork()` holds it for writing. Every other lock
/// of the library is taken while this lock is held.
static FORK_LOCK: RwLock<()> = RwLock::new(());
/// The files that threads in [`allow_during`] have open. A forked child closes them.
static LEFT_OPEN: Mutex<Vec<RawFd>> = Mutex::new(Vec::new());

// These have no destructors, because a program may call NVML from an exit handler, and exit
// handlers run after thread-local destructors.
thread_local! {
    static CALL: Cell<Option<ManuallyDrop<RwLockReadGuard<'static, ()>>>> = const { Cell::new(None) };
    static FORK: Cell<Option<ManuallyDrop<RwLockWriteGuard<'static, ()>>>> = const { Cell::new(None) };
}

fn enter() {
    let guard = FORK_LOCK.read().unwrap_or_else(PoisonError::into_inner);
    CALL.set(Some(ManuallyDrop::new(guard)));
}

fn leave() {
    drop(CALL.take().map(ManuallyDrop::into_inner));
}

/// Runs `call` while `fork()` in other threads is blocked. `call` must not unwind.
pub fn block_during<T>(call: impl FnOnce() -> T) -> T {
    enter();
    let result = call();
    leave();
    result
}

/// Runs `sleep`, a long wait, and allows `fork()` meanwhile. The calling thread must hold no lock,
/// and no open file other than `files`.
pub fn allow_during<T>(files: &[impl AsFd], sleep: impl FnOnce() -> T) -> T {
    let numbers = Vec::from_iter(files.iter().map(|file| file.as_fd().as_raw_fd()));
    lock(&LEFT_OPEN).extend(&numbers);
    leave();
    let result = sleep();
    enter();
    lock(&LEFT_OPEN).retain(|number| !numbers.contains(number));
    result
}

extern "C" fn before() {
    let guard = FORK_LOCK.write().unwrap_or_else(PoisonError::into_inner);
    FORK.set(Some(ManuallyDrop::new(guard)));
}

extern "C" fn after() {
    drop(FORK.take().map(ManuallyDrop::into_inner));
}

extern "C" fn in_child() {
    for number in lock(&LEFT_OPEN).drain(..) {
        // SAFETY: The descriptor belongs to a thread that does not exist in the child, so nothing
        // else will use or close it.
        unsafe { libc::close(number) };
    }
    after();
}

extern "C" fn install() {
    // SAFETY: The handlers are functions of this library, and glibc forgets them if it is unloaded.
    unsafe { libc::pthread_atfork(Some(before), Some(after), Some(in_child)) };
}

/// Makes the dynamic loader register the fork handlers. Registering them at the first NVML call
/// would race with a `fork()` in another thread.
#[used]
#[link_section = ".init_array"]
static INSTALL: extern "C" fn() = install;
