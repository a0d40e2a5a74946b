// SPDX-License-Identifier: GPL-2.0

//! Simulates Proxmox: its calls of the hook and its writes to sysfs, in the order that it makes
//! them.

use super::{expect_drivers, has, plug_card, Syslog, CHIP, HOOK, VFIO};
use anyhow::{ensure, Result};
use std::time::Duration;
use vm::{Guest, Output};

/// A simulated Proxmox node, whose root directory is `root` in the test guest.
pub struct Node<'a> {
    pub guest: &'a Guest,
    pub root: &'a str,
    /// The prefix that makes a shell command run on the node.
    pub enter: String,
}

impl Node<'_> {
    /// Installs `hook`, and creates the configuration of VM `number` with the PCI device `device`.
    pub fn create(&self, hook: &str, number: u32, device: &str) -> Result<()> {
        let (guest, root) = (self.guest, self.root);
        guest.sh(format!(
            "mkdir -p {root}/etc/pve/qemu-server {root}/run/qemu-server"
        ))?;
        guest.put(&format!("{root}/tmp/hook"), hook)?;
        let config =
            format!("hookscript: local:snippets/nvgsp\nhostpci0: {device},pcie=1\nname: a\n");
        guest.put(&format!("{root}/etc/pve/qemu-server/{number}.conf"), config)
    }

    /// Calls the hook for VM `number` in `phase`. Like Proxmox, it waits until the hook's output is
    /// closed.
    pub fn hook(&self, number: u32, phase: &str) -> Result<Output> {
        let line = format!(
            "set -o pipefail; {} sh /tmp/hook {number} {phase} 2>&1 | cat",
            self.enter
        );
        self.guest.spawn(line)?.wait_for(Duration::from_secs(900))
    }

    pub fn passes(&self, number: u32, phase: &str) -> Result<String> {
        let output = self.hook(number, phase)?;
        ensure!(output.status == 0, "{phase}: {output}");
        Ok(output.stdout)
    }

    /// Deletes a VM's reservations, as Proxmox does after a stop or a failed start.
    pub fn drop_reservations(&self, number: u32) -> Result<()> {
        let file = format!("{}/run/qemu-server/pci-id-reservations", self.root);
        self.guest
            .sh(format!("sed -i '/ {number} /d' {file}"))
            .map(drop)
    }

    /// Binds each PCI function of the GPU to vfio-pci through `new_id`, as Proxmox does.
    pub fn bind(&self, gpu: &str) -> Result<()> {
        let line = format!(
            "cd /sys/bus/pci/drivers/vfio-pci
             for device in /sys/bus/pci/devices/{}?; do
                 name=${{device##*/}}
                 [ ! -e $name ] || continue
                 echo $(cat $device/vendor $device/device) >new_id
                 [ ! -e $device/driver ] || echo $name >$device/driver/unbind
                 [ -e $name ] || echo $name >bind || exit
             done",
            gpu.trim_end_matches('0')
        );
        self.guest.sh(line).map(drop)
    }

    /// Starts and stops VM `number`. A process that keeps the GPU's VFIO group open stands in for
    /// QEMU.
    pub fn start_and_stop(&self, number: u32, gpu: &str) -> Result<()> {
        has(&self.passes(number, "pre-start")?, &[gpu, ": ok"])?;
        self.run_and_stop(number, gpu)
    }

    /// Runs and stops VM `number`, whose `pre-start` hook has already been called.
    pub fn run_and_stop(&self, number: u32, gpu: &str) -> Result<()> {
        self.bind(gpu)?;
        let run = format!("{}/run/qemu-server", self.root);
        let mut qemu = self.guest.spawn(format!(
            "exec 3</dev/vfio/$(basename $(readlink /sys/bus/pci/devices/{gpu}/iommu_group))
             echo $$ >{run}/{number}.pid; sed -i '/^{gpu} /d' {run}/pci-id-reservations
             echo {gpu} {number} pid:$$ >>{run}/pci-id-reservations
             echo started; exec sleep 9999"
        ))?;
        qemu.wait_for_output("started")?;
        ensure!(self.passes(number, "post-start")?.is_empty());
        self.passes(number, "pre-stop")?;
        qemu.kill()?;
        qemu.wait()?;
        self.drop_reservations(number)?;
        ensure!(self.passes(number, "post-stop")?.is_empty());
        Ok(())
    }
}

pub fn with_the_module(guest: &Guest) -> Result<()> {
    let gpu = plug_card(guest, CHIP)?;
    let (address, log) = (&gpu.address, Syslog::start(guest)?);
    // Unload vfio-pci afterwards, so that it forgets the ids that were written to `new_id`.
    guest.defer("rm -rf /etc/pve /run/qemu-server; rmmod vfio_pci");
    let node = Node {
        guest,
        root: "",
        enter: String::new(),
    };
    node.create(HOOK, 100, address.trim_end_matches(".0"))?;
    guest.sh(format!(
        "gspctl bind --permanent {address} && modprobe vfio-pci"
    ))?;

    // Proxmox's writes to sysfs must also work without any hook.
    node.bind(address)?;
    expect_drivers(guest, &gpu, [VFIO, VFIO])?;
    // The second start must wait for the check that follows the first stop.
    node.start_and_stop(100, address)?;
    node.start_and_stop(100, address)?;
    guest.wait_until("! ps | grep -q '[g]spctl'")?;
    expect_drivers(guest, &gpu, ["nvgsp", VFIO])?;
    log.expect(&["after guest 100", address, ": ok"])?;

    // A late `post-stop` for one VM must not take the GPU from another VM that is starting.
    node.create(HOOK, 101, address)?;
    node.passes(100, "pre-start")?;
    has(
        &node.hook(101, "pre-start")?.stdout,
        &["refused", "the VM 100 has it"],
    )?;
    node.drop_reservations(100)?;
    node.passes(101, "pre-start")?;
    node.bind(address)?;
    node.passes(100, "post-stop")?;
    guest.wait_until("! ps | grep -q '[g]spctl'")?;
    expect_drivers(guest, &gpu, [VFIO, VFIO])?;

    node.drop_reservations(101)?;
    gpu.model.inject("row-remap-failed".parse()?);
    let refusal = node.hook(100, "pre-start")?;
    ensure!(refusal.status == 1, "{refusal}");
    has(&refusal.stdout, &["refused", address, ": replace"])
}
