// SPDX-License-Identifier: GPL-2.0

//! Tests handing a GPU over to vfio-pci for a VM, and taking it back.

mod apparmor;
pub mod debian;
pub mod hook;
mod lending;
mod libvirt;
pub mod proxmox;
mod released_hook;

use anyhow::{ensure, Result};
use std::env;
use vm::{Gpu, Guest, Kernel, Machine, Suite};

/// The chip that nouveau boots fastest, because it reads no ROM on that chip.
const CHIP: &str = "gh100";
const VFIO: &str = "vfio-pci";
pub const HOOK: &str = include_str!("../../../packaging/hook");
/// The hook with four settings of its own, which an operator copies and edits.
pub const HOOK_COPY: &str = concat!(
    include_str!("../../../packaging/hook-settings"),
    include_str!("../../../packaging/hook")
);
/// The hook with its settings, as the release a83fe17 shipped it.
pub const RELEASED_HOOK: &str = include_str!("../released/a83fe17/hook");

/// Returns a test guest that can hand a GH100 over to a VM: it has an IOMMU, vfio-pci and nouveau.
pub fn machine() -> Machine {
    Machine {
        iommu: true,
        nouveau: true,
        stock_modules: true,
        firmware: Some(vec![CHIP.into()]),
        ..Machine::new(Kernel::Stock)
    }
}

pub fn register(suite: &mut Suite) {
    let debug = Machine {
        iommu: true,
        ..Machine::new(Kernel::Debug)
    };
    let stock = machine();
    if env::var_os("NVGSP_CHECK_HANDOVER").is_some() {
        register_long(suite, &debug, &stock);
    }
    suite.on(debug, "round_trips", |guest| lending::round_trips(guest, 2));
    suite.on(stock.clone(), "whole_card", lending::whole_card);
    suite.on(stock.clone(), "load_order", lending::load_order);
    suite.on(stock.clone(), "proxmox", proxmox::with_the_module);
    suite.on(
        stock.clone(),
        "released_hook::libvirt",
        released_hook::libvirt,
    );
    suite.on(
        stock.clone(),
        "released_hook::proxmox",
        released_hook::proxmox,
    );
    suite.on(stock, "hook", |guest| hook::phases(guest, HOOK_COPY));
}

/// Adds the scenarios of `make check-handover`, which are too slow for `make test`.
fn register_long(suite: &mut Suite, debug: &Machine, stock: &Machine) {
    let host = Machine {
        shares: vec![debian::SHARE],
        ..stock.clone()
    };
    suite
        .on(host.clone(), "long::libvirt", libvirt::run)
        .alone();
    suite
        .on(host.clone(), "long::apparmor", apparmor::run)
        .alone();
    suite
        .on(host, "long::boot", debian::boot_and_driverctl)
        .alone();
    // Split the 100 round trips into ten scenarios, so that several guests can share them and none
    // reaches a scenario's timeout.
    for part in 1..=10 {
        let name = format!("long::round_trips::{part}");
        suite.on(debug.clone(), name, |guest| lending::round_trips(guest, 10));
    }
}

/// Plugs in a GPU with an audio function, and has gspctl's files deleted after the scenario.
pub fn plug_card(guest: &Guest, chip: &str) -> Result<Gpu> {
    let mut config = guest.config(chip)?;
    config.audio = true;
    guest.defer("rm -rf /etc/modprobe.d /etc/modules-load.d /run/gspctl /var/lib/gspctl");
    guest.plug_with(config)
}

/// Checks the drivers of the GPU's main and audio functions. An empty name means no driver.
fn expect_drivers(guest: &Guest, gpu: &Gpu, expected: [&str; 2]) -> Result<()> {
    let links = guest.sh(format!(
        "for f in {} {}; do echo /$(readlink /sys/bus/pci/devices/$f/driver); done",
        gpu.address,
        gpu.function_address(1)
    ))?;
    let found: Vec<_> = links.lines().flat_map(|l| l.rsplit('/').next()).collect();
    ensure!(
        found == expected,
        "the drivers are {found:?}, not {expected:?}"
    );
    Ok(())
}

/// Checks that no firmware runs, and that the GPU cannot reach the host's memory.
fn expect_unloaded(gpu: &Gpu) -> Result<()> {
    let report = gpu.model.report();
    ensure!(!report.wpr2_up, "WPR2 is up");
    ensure!(!report.bus_master, "bus mastering is on");
    Ok(())
}

fn has(text: &str, parts: &[&str]) -> Result<()> {
    let lacking: Vec<_> = parts.iter().filter(|part| !text.contains(**part)).collect();
    ensure!(lacking.is_empty(), "{lacking:?} is not in:\n{text}");
    Ok(())
}

/// Checks that the shell command `line` exits with `status`, and prints each of `parts` to stderr.
pub fn refuses(guest: &Guest, line: &str, status: u8, parts: &[&str]) -> Result<()> {
    let output = guest.run(line)?;
    ensure!(output.status == status, "`{line}`: {output}");
    has(&output.stderr, parts)
}

/// Rebinds a PCI function to `driver` through sysfs, as libvirt does. If `driver` is empty, any
/// driver may take the function.
fn offer(guest: &Guest, address: &str, driver: &str) -> Result<()> {
    guest.sh(format!(
        "cd /sys/bus/pci/devices/{address} && echo {driver} >driver_override &&
         {{ [ ! -e driver ] || echo {address} >driver/unbind; }} &&
         echo {address} >/sys/bus/pci/drivers_probe"
    ))?;
    Ok(())
}

/// Returns the libvirt XML of a minimal VM that is given both PCI functions of the GPU.
pub fn domain(gpu: &Gpu, name: &str, managed: &str) -> String {
    let bus = &gpu.address[5..7];
    let hostdevs = [0, 1].map(|function| {
        format!(
            "<hostdev mode='subsystem' type='pci' managed='{managed}'>
               <source><address domain='0' bus='0x{bus}' slot='0' function='{function}'/></source>
               <rom bar='off'/>
             </hostdev>"
        )
    });
    format!(
        "<domain type='qemu'>
           <name>{name}</name>
           <memory unit='MiB'>16</memory>
           <os><type arch='x86_64' machine='pc'>hvm</type></os>
           <devices>
             <controller type='usb' model='none'/>
             <memballoon model='none'/>
             {}
           </devices>
         </domain>",
        hostdevs.concat()
    )
}

/// Returns the libvirt XML of a VM that gets the GPU through raw arguments for QEMU.
pub fn raw_domain(gpu: &Gpu, name: &str) -> String {
    let address = &gpu.address;
    format!(
        "<domain type='qemu' xmlns:qemu='http://libvirt.org/schemas/domain/qemu/1.0'>
           <name>{name}</name>
           <memory unit='MiB'>16</memory>
           <os><type arch='x86_64' machine='pc'>hvm</type></os>
           <qemu:commandline>
             <qemu:arg value='-device'/>
             <qemu:arg value='vfio-pci,host={address},rombar=0,addr=0x10'/>
           </qemu:commandline>
         </domain>"
    )
}

/// A syslog daemon in the test guest, which runs until this value is dropped.
pub struct Syslog<'a> {
    guest: &'a Guest,
    _daemon: vm::Job,
}

impl<'a> Syslog<'a> {
    pub fn start(guest: &'a Guest) -> Result<Self> {
        let daemon = guest.spawn("syslogd -n -O /tmp/syslog")?;
        guest.defer("rm -f /dev/log");
        guest.wait_until("[ -s /tmp/syslog ]")?;
        Ok(Self {
            guest,
            _daemon: daemon,
        })
    }

    /// Checks that a single line logged since the previous call contains all of `parts`.
    pub fn expect(&self, parts: &[&str]) -> Result<()> {
        let text = self.guest.sh(
            "logger fence && until grep -q fence /tmp/syslog; do sleep 0.05; done &&
             cat /tmp/syslog && : >/tmp/syslog",
        )?;
        let found = text.lines().any(|line| has(line, parts).is_ok());
        ensure!(found, "no line has {parts:?} in:\n{text}");
        Ok(())
    }
}
