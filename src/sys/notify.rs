// SPDX-License-Identifier: GPL-2.0

//! Notifies user space of changes, through uevents and sysfs polling.

use kernel::{bindings, prelude::*};

use super::pci::Function;

fn kobject(pci: &Function) -> *mut bindings::kobject {
    // SAFETY: `pci` keeps the device alive.
    unsafe { &raw mut (*pci.raw_device()).kobj }
}

/// Sends a change event that carries one or two variables, of the form `NAME=value`.
pub(crate) fn uevent(pci: &Function, first: &CStr, second: Option<&CStr>) {
    let mut env = [Some(first), second, None].map(|variable| {
        variable
            .map_or(core::ptr::null(), |text| text.as_char_ptr())
            .cast_mut()
    });
    let change = bindings::kobject_action_KOBJ_CHANGE;
    // SAFETY: `pci` keeps the kobject alive. `env` is a NULL-terminated list that is only read.
    unsafe { bindings::kobject_uevent_env(kobject(pci), change, env.as_mut_ptr()) };
}

/// Returns the value from a uevent variable of the form `NAME=value`.
pub(crate) fn uevent_value(variable: &CStr) -> &str {
    let text = variable.to_str().unwrap_or_default();
    text.split_once('=').map_or(text, |(_, value)| value)
}

/// Wakes the processes that poll the driver's sysfs file `file`.
pub(crate) fn sysfs(pci: &Function, file: &CStr) {
    // SAFETY: `pci` keeps the kobject alive, and both names are C strings.
    unsafe { bindings::sysfs_notify(kobject(pci), c"nvgsp".as_char_ptr(), file.as_char_ptr()) };
}
