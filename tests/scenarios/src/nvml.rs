// SPDX-License-Identifier: GPL-2.0

//! Tests the NVML library, and the monitoring programs that load it.

mod bound_gpu;
mod client;
mod lent_gpu;
mod make_run;
mod monitors;
mod python_api;
mod screenshot;

use anyhow::Result;
use gpu_model::rm::Board;
use std::{env, fs};
use vm::{parts, Gpu, Guest, Kernel, Machine, Suite, SHARE_OPTIONS};

/// Where the guest mounts the root file system that `scripts/monitors` creates.
const ROOT: &str = "/run/monitors";
/// The prefix of a shell command that runs a program inside [`ROOT`].
const IN_ROOT: &str = "env PATH=/usr/local/bin:/usr/bin LANG=C.UTF-8 /bin/chroot /run/monitors";

pub fn register(suite: &mut Suite) {
    let machine = Machine {
        stock_modules: true,
        iommu: true,
        shares: vec!["monitors"],
        firmware: Some(vec!["tu104".into(), "gh100".into()]),
        ..Machine::new(Kernel::Stock)
    };
    suite.on(machine.clone(), "script", python_api::run).alone();
    suite.on(machine.clone(), "lent", lent_gpu::lent);
    suite.on(
        machine.clone(),
        "no_boot_on_return",
        lent_gpu::no_boot_on_return,
    );
    suite.on(machine.clone(), "hung_sensors", bound_gpu::hung_sensors);
    suite.on(machine.clone(), "fork", bound_gpu::fork);
    suite.on(
        machine.clone(),
        "btop_with_a_suspended_gpu",
        bound_gpu::btop,
    );
    suite.on(machine.clone(), "make_run_with_files", |_| make_run::run());
    suite.on(machine.clone(), "make_shell_has_a_size", |_| {
        make_run::shell()
    });
    // This long scenario runs only under `make check-monitors`.
    if env::var_os("NVGSP_MONITORS").is_some() {
        suite.on(machine, "monitors", monitors::run).alone();
    }
}

/// Mounts the monitoring programs at [`ROOT`], and installs gspctl and the NVML library there as
/// `make install` would. The mount stays for the guest's later scenarios.
fn install(guest: &Guest) -> Result<()> {
    if guest.run(format!("[ -e {ROOT} ]"))?.status == 0 {
        return Ok(());
    }
    parts::make(&["nvml"])?;
    guest.sh(format!(
        "set -e; modprobe 9pnet_virtio; modprobe 9p; mkdir -p {ROOT}
         mount -t 9p -o {SHARE_OPTIONS} monitors {ROOT}
         for tree in dev proc sys tmp; do mount -o rbind /$tree {ROOT}/$tree; done
         mount -o bind /run {ROOT}/run
         mount -t tmpfs local {ROOT}/usr/local; cd {ROOT}/usr/local
         mkdir -p bin lib/nvgsp; cp /bin/gspctl bin"
    ))?;
    guest.put(
        &format!("{ROOT}/usr/local/lib/nvgsp/libnvidia-ml.so.1"),
        fs::read(parts::checkout().join("build/libnvidia-ml.so.1"))?,
    )
}

/// Plugs in an H100, which remaps rows and has NVLinks, and a T4, which retires pages.
fn plug(guest: &Guest) -> Result<[Gpu; 2]> {
    Ok([guest.plug("gh100")?, guest.plug("t4")?])
}

/// Returns the GPU model's UUID, in the format of NVIDIA's tools.
fn uuid(gpu: &Gpu) -> String {
    let board = Board {
        chip: gpu.config.chip,
        vram_size: 0,
        serial: gpu.config.serial,
    };
    let digits = format!("{:032x}", u128::from_be_bytes(board.uuid()));
    let groups = [0..8, 8..12, 12..16, 16..20, 20..32].map(|group| &digits[group]);
    format!("GPU-{}", groups.join("-"))
}

/// Waits for the firmware's first sensor readings. On a busy host they can take longer than one
/// read waits.
fn warm_up(guest: &Guest, gpu: &Gpu) -> Result<()> {
    guest.wait_until(format!("cat {}/nvgsp/pstate", gpu.sysfs))
}
