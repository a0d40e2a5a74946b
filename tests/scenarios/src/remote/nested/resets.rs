// SPDX-License-Identifier: GPL-2.0

//! Bus resets through vfio-pci: a Tesla T4, which has no other reset, and an H100 that needs one.

use super::{inside, json, Host, DEADLINE, GPUS, GSPCTL, NEW, OLD};
use crate::handover::debian::try_all;
use crate::remote::boards;
use anyhow::{ensure, Result};
use vm::{parts, Guest};

const T4: usize = 0;
const H100: usize = 1;

impl Host {
    fn reset_methods(&self, gpu: usize) -> Result<String> {
        self.0
            .read(format!("/sys/bus/pci/devices/{}/reset_method", GPUS[gpu]))
    }

    /// Gives a GPU `faults`, and expects that a bus reset repairs it.
    fn repair_by_bus(&self, root: &str, gpu: usize, faults: &str) -> Result<()> {
        let (model, methods) = (self.0.gpus().remove(gpu).model, self.reset_methods(gpu)?);
        for fault in faults.split(',') {
            model.inject(fault.parse()?);
        }
        let output = self.run(
            root,
            &format!("{GSPCTL} check --repair --gpu {}", GPUS[gpu]),
        );
        model.clear_faults();
        let report = json(&output?, 0)?.to_string();
        ensure!(
            report.contains("the GPU was reset") && report.contains("(method bus)"),
            report
        );
        ensure!(self.reset_methods(gpu)? == methods);
        self.expect_tidy("vfio-pci")
    }

    fn wipe_and_repair_the_t4(&self, root: &str) -> Result<()> {
        ensure!(self.reset_methods(T4)? == "bus");
        let wipe = json(
            &self.run(root, &format!("{GSPCTL} wipe --gpu {}", GPUS[T4]))?,
            0,
        )?;
        ensure!(
            wipe["result"] == "cleared" && wipe["reset_method"] == "bus",
            wipe
        );
        // The firmware sends the Xid at the first call, after the reset that vfio-pci makes.
        self.repair_by_bus(root, T4, "xid-of=95")
    }

    /// Kills gspctl while the host allows only a bus reset.
    fn kill_during_a_bus_reset(&self) -> Result<()> {
        self.0.allow_warning("nobody cared");
        let model = self.0.gpus().remove(H100).model;
        model.inject("bus-reset-required".parse()?);
        let line = format!("{GSPCTL} check --repair --gpu {}", GPUS[H100]);
        let job = self.0.spawn(inside(NEW, &line))?;
        let killer = self.0.spawn(format!(
            "until read methods </sys/bus/pci/devices/{}/reset_method && [ \"$methods\" = bus ]; do
                 sleep 0.1
             done
             kill -KILL $(ps | awk '/[g]spctl --vm/ {{ print $1 }}')",
            GPUS[H100]
        ))?;
        let output = job.wait_for(DEADLINE)?;
        drop(killer);
        model.clear_faults();
        ensure!(output.status == 137, "{output}");
        self.expect_tidy("vfio-pci")?;
        ensure!(self.reset_methods(H100)? == "flr bus");
        Ok(())
    }
}

pub fn run(guest: &Guest) -> Result<()> {
    let mut configs = boards(guest, &[("t4", ""), ("gh100", "")])?;
    configs[T4].msix = true;
    let host = Host::boot(configs)?;
    // vfio-pci resets a bus without locking its bridge, which the kernel points out once.
    host.0.allow_warning("unlocked secondary bus reset");
    host.install()?;
    let unpack = format!("tar -xzf /{NEW}/build/nvgsp-kit.tar.gz -C /{OLD}");
    host.0.spawn(unpack)?.wait_for(DEADLINE)?;
    let outcome = try_all(&[
        ("a T4, with Debian 13's QEMU", &|| {
            host.wipe_and_repair_the_t4(NEW)
        }),
        ("a T4, with QEMU 7.2", &|| host.wipe_and_repair_the_t4(OLD)),
        ("a fault that needs a bus reset", &|| {
            host.repair_by_bus(NEW, H100, "bus-reset-required")
        }),
        ("kill -9 during a bus reset", &|| {
            host.kill_during_a_bus_reset()
        }),
    ]);
    let transcript = parts::checkout().join("build/test/vm.long_resets.transcript");
    std::fs::write(transcript, host.0.take_transcript())?;
    outcome
}
