// SPDX-License-Identifier: GPL-2.0

//! `gspctl --vm check` through a real vfio-pci, in a guest that plays the host.

use anyhow::{ensure, Context, Result};
use gpu_model::GspState;
use serde_json::Value;
use std::{fs, time::Duration};
use vm::{parts, remote, share, vfio_host, Guest, Machine};

/// The helper VM is emulated twice, so it is slower than gspctl expects.
const CHECK: &str = "NVGSP_KIT=/kit NVGSP_VM_TIMEOUT=60 gspctl --vm --json check";
const DEADLINE: Duration = Duration::from_secs(600);

/// Boots a host of its own, because the host's share must exist before the boot.
pub fn check(guest: &Guest) -> Result<()> {
    let machine = Machine {
        cpus: 1,
        qemu_arguments: share("kit", &remote::guest_files()?).into(),
        ..vfio_host::machine()
    };
    let logs = parts::checkout().join("build/test");
    let gpu = crate::wipe::config(guest, "gh100")?;
    let host = vfio_host::boot(&machine, gpu, &logs.join("vm.vfio_pci.console"))?;
    let outcome = check_on(&host);
    let _ = host.mark();
    fs::write(logs.join("vm.vfio_pci.transcript"), host.take_transcript())?;
    outcome
}

fn check_on(host: &Guest) -> Result<()> {
    let gpu = host.gpus().remove(0);
    let (sysfs, address) = (&gpu.sysfs, &gpu.address);
    // gspctl gives QEMU an unprivileged user, who must be able to write the file of its process id.
    host.sh(format!(
        "set -e; modprobe vfio-pci
         install -m 666 /dev/null /tmp/qemu.pid
         echo vfio-pci >{sysfs}/driver_override
         echo {address} >/sys/bus/pci/drivers_probe"
    ))?;

    let output = host.spawn(CHECK)?.wait_for(DEADLINE)?;
    let report: Value = serde_json::from_str(&output.stdout).with_context(|| output.to_string())?;
    let found = &report["gpus"][0];
    let passed = output.status == 0 && found["verdict"] == "ok" && found["address"] == *address;
    ensure!(passed, "the GPU did not pass: {output}");
    let on_kvm = !output.stderr.contains("emulated");
    ensure!(on_kvm, "gspctl did not use KVM: {output}");

    let model = gpu.model.report();
    ensure!(model.boots == 1, "the GSP booted {} times", model.boots);
    ensure!(model.gsp != GspState::Running, "the GSP still runs");
    let driver = host.sh(format!("basename $(readlink {sysfs}/driver)"))?;
    ensure!(driver == "vfio-pci", "the GPU went to {driver}");
    host.fails("[ -e /sys/module/nvgsp ] || [ -e /proc/$(cat /tmp/qemu.pid) ]")?;
    host.check_models().and(host.check_log())
}
