// SPDX-License-Identifier: GPL-2.0

//! Declarations of the C in this folder. `helpers.h` has the other side.

use kernel::{
    bindings::{device, pci_dev, task_struct},
    prelude::*,
};

pub(super) type Show = unsafe extern "C" fn(*const c_void, usize, *mut u8, usize) -> isize;
pub(super) type Store = unsafe extern "C" fn(*const c_void, usize, *const u8, usize) -> c_int;
pub(super) type Sensor = unsafe extern "C" fn(*const c_void, c_uint, *mut c_long) -> c_int;

// Some kernel structures have empty members, which the lint cannot vouch for.
#[allow(improper_ctypes)]
unsafe extern "C" {
    pub(super) safe fn nvgsp_fatal_signal_pending() -> bool;
    pub(super) fn nvgsp_thread_run(
        run: unsafe extern "C" fn(*mut c_void) -> c_int,
        data: *mut c_void,
        name: *const c_char,
    ) -> *mut task_struct;
    pub(super) fn nvgsp_thread_stop(task: *mut task_struct);
    pub(super) fn nvgsp_set_freezable();
    pub(super) safe fn nvgsp_user_address_limit() -> c_ulong;
    pub(super) fn nvgsp_device_trylock(dev: *mut device) -> bool;
    pub(super) fn nvgsp_device_unlock(dev: *mut device);
    pub(super) fn nvgsp_device_has_override(dev: *mut device) -> bool;
    pub(super) fn nvgsp_device_is_primary(dev: *mut device) -> bool;
    pub(super) fn nvgsp_coredump(dev: *mut device, data: *mut c_void, len: usize);
    pub(super) fn nvgsp_pci_is_vf(pdev: *mut pci_dev) -> bool;
    pub(super) fn nvgsp_pci_num_vf(pdev: *mut pci_dev) -> c_int;
    pub(super) fn nvgsp_pci_evict_framebuffer(pdev: *mut pci_dev) -> c_int;
    pub(super) fn nvgsp_pci_domain(pdev: *mut pci_dev) -> c_int;

    pub(super) fn nvgsp_dir_alloc(
        data: *const c_void,
        show: Show,
        store: Store,
        count: usize,
    ) -> *mut c_void;
    pub(super) fn nvgsp_dir_name_file(
        dir: *mut c_void,
        file: usize,
        name: *const c_char,
        write_only: bool,
    );
    pub(super) fn nvgsp_dir_add_sysfs(dir: *mut c_void, dev: *mut device) -> c_int;
    pub(super) fn nvgsp_dir_add_debugfs(dir: *mut c_void, dev: *mut device);
    pub(super) fn nvgsp_dir_free(dir: *mut c_void);

    pub(super) fn nvgsp_hwmon_register(
        dev: *mut device,
        data: *const c_void,
        read: Sensor,
    ) -> *mut c_void;
    pub(super) fn nvgsp_hwmon_unregister(hwmon: *mut c_void);
}
