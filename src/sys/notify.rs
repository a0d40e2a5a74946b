// SPDX-License-Identifier: GPL-2.0

//! Telling user space of a change.

use kernel::{bindings, prelude::*};

use super::pci::Function;

fn kobject(pci: &Function) -> *mut bindings::kobject {
    // SAFETY: `pci` holds the device.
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
    // SAFETY: `pci` holds the kobject. `env` is a NULL-terminated list, which is only read.
    unsafe { bindings::kobject_uevent_env(kobject(pci), change, env.as_mut_ptr()) };
}

/// The value in a uevent's variable, `NAME=value`.
pub(crate) fn uevent_value(variable: &CStr) -> &str {
    let text = variable.to_str().unwrap_or_default();
    text.split_once('=').map_or(text, |(_, value)| value)
}

/// Wakes those who poll one of the driver's files in sysfs.
pub(crate) fn sysfs(pci: &Function, file: &CStr) {
    // SAFETY: `pci` holds the kobject, and both names are C strings.
    unsafe { bindings::sysfs_notify(kobject(pci), c"nvgsp".as_char_ptr(), file.as_char_ptr()) };
}
