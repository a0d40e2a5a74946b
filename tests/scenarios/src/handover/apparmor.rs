// SPDX-License-Identifier: GPL-2.0

//! Tests the libvirt hook, as `make install` installs it, under Debian 13's AppArmor profile for
//! libvirtd.

use super::debian::{Host, MANUAL, ROOT};
use super::{domain, refuses, HOOK};
use anyhow::{ensure, Result};
use vm::Guest;

const RULE: &str = include_str!("../../../../packaging/apparmor-rule");
const INSTALLED_HOOK: &str = "/etc/libvirt/hooks/qemu.d/nvgsp";

/// Returns a command that runs `line` in the Debian system. It moves that system's mount to `/`,
/// because AppArmor would see the real paths behind a plain chroot.
fn at_root(line: &str) -> String {
    format!(
        "unshare -m sh -ec 'cd {ROOT}; mount --move . /
         exec chroot . /usr/bin/env -i PATH=/usr/sbin:/usr/bin /bin/sh -ec \"{line}\"'"
    )
}

pub fn run(guest: &Guest) -> Result<()> {
    let host = Host::install(guest)?;
    host.sh(format!("gspctl bind --permanent {}", host.gpu.address))?;
    guest.sh(format!(
        "set -e; cd {ROOT}
         mount -t securityfs security sys/kernel/security
         mkdir -p usr/local/bin usr/local/share/gspctl etc/libvirt/hooks/qemu.d
         mv usr/bin/gspctl usr/local/bin"
    ))?;
    let rule = RULE.replace("@PREFIX@", "/usr/local");
    host.put("/usr/local/share/gspctl/apparmor-rule", &rule)?;
    host.put(INSTALLED_HOOK, HOOK)?;
    host.sh(format!("chmod +x {INSTALLED_HOOK}"))?;
    let xml = domain(&host.gpu, "a", "yes");
    host.put("/gpu.xml", &xml)?;
    host.put("/other.xml", &xml.replace("domain='0'", "domain='0x0001'"))?;
    host.put("/plain.xml", "<domain/>")?;
    let start = |name: &str| {
        at_root(&format!(
            "aa-exec -p libvirtd -- {INSTALLED_HOOK} a prepare begin - </{name}.xml"
        ))
    };

    guest.sh(at_root("apparmor_parser /etc/apparmor.d/usr.sbin.libvirtd"))?;
    let denial = ["Permission denied", "could not be checked"];
    refuses(guest, &start("gpu"), 1, &denial)?;
    guest.sh(start("other"))?;
    guest.sh(start("plain"))?;

    let is_command = |line: &&str| line.starts_with("   ") && line.contains("/etc/apparmor.d");
    let commands: Vec<_> = MANUAL.lines().filter(is_command).collect();
    ensure!(!commands.is_empty(), "the manual has no steps for AppArmor");
    guest.sh(at_root(&commands.join("\n")))?;
    guest.sh(start("gpu"))?;
    host.gpu.model.inject("row-remap-failed".parse()?);
    refuses(guest, &start("gpu"), 1, &[&host.gpu.address, ": replace"])
}
