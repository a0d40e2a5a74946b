// SPDX-License-Identifier: GPL-2.0

//! Debian 13's own libvirt moves the card, and runs the hook. Its guests stay paused.

use super::debian::{inside, try_all, Host, ROOT};
use super::{domain, expect_unloaded, has, raw_domain, refuses, Syslog, HOOK, VFIO};
use anyhow::{ensure, Result};
use std::cell::RefCell;
use vm::{Guest, Job};

const HOME: [&str; 2] = ["nvgsp", ""];

/// What the packages' scripts would have made, and settings for a system that has no services.
const FILES: [(&str, &str); 5] = [
    (
        "/etc/passwd",
        "root:x:0:0::/:\nlibvirt-qemu:x:100:100::/:\n",
    ),
    ("/etc/group", "root:x:0:\nlibvirt-qemu:x:100:\nkvm:x:101:\n"),
    ("/etc/machine-id", "0123456789abcdef0123456789abcdef\n"),
    (
        "/etc/libvirt/libvirtd.conf",
        "auth_unix_ro = \"none\"\nauth_unix_rw = \"none\"\n",
    ),
    (
        "/etc/libvirt/qemu.conf",
        "user = \"root\"\ngroup = \"root\"\nsecurity_driver = \"none\"\nremember_owner = 0\n\
         namespaces = []\ncgroup_controllers = []\nstdio_handler = \"file\"\n",
    ),
];

fn virsh(commands: &str) -> String {
    inside(&format!("virsh -c qemu:///system '{commands}'"))
}

fn start_daemon(host: &Host<'_>) -> Result<Job> {
    let socket = format!("{ROOT}/run/libvirt/libvirt-sock");
    host.guest.sh(format!("rm -f {socket}"))?;
    let mut daemon = host.guest.spawn(format!("exec {}", inside("libvirtd")))?;
    vm::wait_for("libvirtd's socket", || {
        ensure!(daemon.is_running(), "libvirtd has ended");
        Ok(host
            .guest
            .run(format!("sleep 0.5; [ -S {socket} ]"))?
            .status
            == 0)
    })?;
    Ok(daemon)
}

fn configure(host: &Host<'_>) -> Result<()> {
    // libvirt would start each emulator that it finds, to ask what it can do.
    host.guest.sh(format!(
        "cd {ROOT} && rm usr/bin/qemu-system-i386 && mkdir -p etc/libvirt usr/share/gspctl"
    ))?;
    for (path, text) in FILES.into_iter().chain([("/usr/share/gspctl/hook", HOOK)]) {
        host.put(path, text)?;
    }
    host.sh("gspctl setup --yes")?;
    host.put("/etc/gspctl/config.toml", "wipe = true\n")?;
    host.put("/raw.xml", &raw_domain(&host.gpu, "raw"))?;
    host.put("/managed.xml", &domain(&host.gpu, "managed", "yes"))?;
    host.put("/unmanaged.xml", &domain(&host.gpu, "unmanaged", "no"))?;
    host.sh(format!("gspctl bind --permanent {}", host.gpu.address))?;
    host.sh("modprobe vfio-pci").map(drop)
}

pub fn run(guest: &Guest) -> Result<()> {
    let (host, log) = (Host::install(guest)?, Syslog::start(guest)?);
    let (gpu, address) = (&host.gpu, host.gpu.address.as_str());
    configure(&host)?;
    let daemon = RefCell::new(Some(start_daemon(&host)?));

    let nodedev = |verb: &str| {
        let names = [0, 1].map(|number| gpu.function_address(number).replace([':', '.'], "_"));
        let commands = names.map(|name| format!("nodedev-{verb} pci_{name}"));
        guest.sh(virsh(&commands.join("; ")))
    };
    let detach = || {
        nodedev("detach")?;
        host.expect([VFIO, VFIO])?;
        expect_unloaded(gpu)
    };
    let reattach = || {
        nodedev("reattach")?;
        host.expect(HOME)
    };
    let start = |name: &str| {
        // The first time, libvirt has a doubly emulated QEMU describe all that it can do.
        let creating = guest.spawn(virsh(&format!("create --paused /{name}.xml")))?;
        let output = creating.wait_for(2 * vm::DEADLINE)?;
        ensure!(output.status == 0, "{name} did not start: {output}");
        host.expect([VFIO, VFIO])
    };

    try_all(&[
        ("nodedev-detach and -reattach", &|| {
            detach().and_then(|()| reattach())
        }),
        ("the same with nouveau", &|| {
            host.sh("modprobe nouveau")?;
            detach().and_then(|()| reattach())
        }),
        ("managed='yes' starts", &|| {
            start("managed")?;
            log.expect(&["daemon.info", "before guest managed", address, ": ok"])
        }),
        ("other VMs are refused, and do not free its GPU", &|| {
            for name in ["unmanaged", "raw"] {
                let create = virsh(&format!("create --paused /{name}.xml"));
                refuses(guest, &create, 1, &["Hook script", "the VM managed has it"])?;
            }
            has(&host.sh("gspctl list")?, &["in_use (managed)"])
        }),
        ("bind names its QEMU", &|| {
            let pid = guest.read(format!("{ROOT}/run/libvirt/qemu/managed.pid"))?;
            let name = format!("qemu-system-x86 (pid {pid})");
            refuses(
                guest,
                &inside(&format!("gspctl bind {address}")),
                1,
                &[&name],
            )
        }),
        ("it outlives a restart of libvirtd", &|| {
            if let Some(daemon) = daemon.take() {
                daemon.signal(15)?;
                daemon.wait()?;
            }
            daemon.replace(Some(start_daemon(&host)?));
            // A question for QEMU waits until libvirt has reconnected.
            let status = guest.sh(virsh("qemu-monitor-command --hmp managed info status"))?;
            has(&status, &["paused"])
        }),
        ("it is killed with its firmware running", &|| {
            gpu.model.inject("wpr2-up".parse()?);
            ensure!(gpu.model.report().wpr2_up);
            guest.sh(format!(
                "kill -9 $(cat {ROOT}/run/libvirt/qemu/managed.pid)"
            ))?;
            guest.wait_until("grep -q 'after guest managed.* is ' /tmp/syslog")?;
            log.expect(&["after guest managed", address, ": ok"])?;
            host.expect(HOME)
        }),
        ("managed='no' starts and stops", &|| {
            detach()?;
            start("unmanaged")?;
            log.expect(&["before guest unmanaged", address, ": ok"])?;
            guest.sh(virsh("destroy unmanaged"))?;
            guest.wait_until("grep -q 'after guest unmanaged.* is ' /tmp/syslog")?;
            log.expect(&["after guest unmanaged", address, ": ok"])?;
            // The gate has taken the GPU back by itself.
            host.expect(["nvgsp", VFIO])?;
            detach().and_then(|()| reattach())
        }),
        ("a guest wears the GPU out", &|| {
            start("managed")?;
            gpu.model.inject("row-remap-failed".parse()?);
            guest.sh(virsh("destroy managed"))?;
            guest.wait_until("grep -q 'after guest managed.* is ' /tmp/syslog")?;
            log.expect(&["daemon.err", "after guest managed", address, ": replace"])
        }),
        ("the next guests are refused", &|| {
            let unloads = gpu.model.report().unloads;
            for name in ["managed", "unmanaged", "raw"] {
                let create = virsh(&format!("create --paused /{name}.xml"));
                refuses(guest, &create, 1, &["Hook script", address, ": replace"])?;
            }
            ensure!(gpu.model.report().unloads == unloads, "the GPU has moved");
            host.expect(HOME)
        }),
    ])
}
