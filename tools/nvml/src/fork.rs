// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Makes `fork()` wait for the calls of other threads, so that the child inherits no lock that is
//! held and no file that is open.

use crate::lock;
use std::cell::Cell;
use std::mem::ManuallyDrop;
use std::os::fd::{AsFd, AsRawFd, RawFd};
use std::sync::{Mutex, PoisonError, RwLock, RwLockReadGuard, RwLockWriteGuard};

/// Calls share it, and a fork has it alone. Every other lock is taken under it.
static GATE: RwLock<()> = RwLock::new(());
/// The files of the threads that are in [`step_aside`].
static LEFT_OPEN: Mutex<Vec<RawFd>> = Mutex::new(Vec::new());

// They have no destructor, because a program may call from an exit handler, which runs later.
thread_local! {
    static CALL: Cell<Option<ManuallyDrop<RwLockReadGuard<'static, ()>>>> = const { Cell::new(None) };
    static FORK: Cell<Option<ManuallyDrop<RwLockWriteGuard<'static, ()>>>> = const { Cell::new(None) };
}

fn enter() {
    let guard = GATE.read().unwrap_or_else(PoisonError::into_inner);
    CALL.set(Some(ManuallyDrop::new(guard)));
}

fn leave() {
    drop(CALL.take().map(ManuallyDrop::into_inner));
}

/// Keeps forks waiting until `call` returns. It must not unwind.
pub fn hold_off<T>(call: impl FnOnce() -> T) -> T {
    enter();
    let result = call();
    leave();
    result
}

/// Lets forks pass during a long `sleep`, which must hold no lock and no file but these.
pub fn step_aside<T>(files: &[impl AsFd], sleep: impl FnOnce() -> T) -> T {
    let numbers = Vec::from_iter(files.iter().map(|file| file.as_fd().as_raw_fd()));
    lock(&LEFT_OPEN).extend(&numbers);
    leave();
    let result = sleep();
    enter();
    lock(&LEFT_OPEN).retain(|number| !numbers.contains(number));
    result
}

extern "C" fn before() {
    let guard = GATE.write().unwrap_or_else(PoisonError::into_inner);
    FORK.set(Some(ManuallyDrop::new(guard)));
}

extern "C" fn after() {
    drop(FORK.take().map(ManuallyDrop::into_inner));
}

extern "C" fn in_child() {
    for number in lock(&LEFT_OPEN).drain(..) {
        // SAFETY: Its owner is a thread that the child does not have, so nothing else will use or
        // close it.
        unsafe { libc::close(number) };
    }
    after();
}

extern "C" fn install() {
    // SAFETY: The handlers are functions of this library, and glibc forgets them if it is unloaded.
    unsafe { libc::pthread_atfork(Some(before), Some(after), Some(in_child)) };
}

/// The loader runs it. Were it left to the first call, a fork could come in the middle of that.
#[used]
#[link_section = ".init_array"]
static INSTALL: extern "C" fn() = install;
