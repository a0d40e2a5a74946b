// SPDX-License-Identifier: GPL-2.0

//! A passthrough host: Debian 13's own kmod, systemd, udev and driverctl, with nouveau installed.

use super::{expect_drivers, expect_unloaded, has, CHIP, VFIO};
use anyhow::{ensure, Context, Result};
use std::time::Instant;
use vm::{Driver, Gpu, Guest, SHARE_OPTIONS};

/// The cache entry that holds the host's root.
pub const SHARE: &str = "libvirt-root";
pub const ROOT: &str = "/host";

pub const MANUAL: &str = include_str!("../../../../Documentation/passthrough.rst");
const PACKAGED: &str = include_str!("../../../../packaging/modprobe.conf");

pub struct Host<'a> {
    pub guest: &'a Guest,
    pub gpu: Gpu,
}

/// A name, and what to try.
pub type Step<'a> = (&'a str, &'a dyn Fn() -> Result<()>);

/// Tries every step, since a second run would take minutes.
pub fn try_all(steps: &[Step<'_>]) -> Result<()> {
    let mut failures = Vec::new();
    for (name, step) in steps {
        let (start, result) = (Instant::now(), step());
        let word = if result.is_ok() { "ok" } else { "FAILED" };
        println!(
            "      {:6.1} s  ({name}: {word})",
            start.elapsed().as_secs_f32()
        );
        failures.extend(result.err().map(|error| format!("{name}: {error:#}")));
    }
    ensure!(failures.is_empty(), "{}", failures.join("\n"));
    Ok(())
}

/// A shell line as the host runs it.
pub fn inside(line: &str) -> String {
    format!("chroot {ROOT} /usr/bin/env -i PATH=/usr/sbin:/usr/bin SYSTEMD_IN_CHROOT=0 {line}")
}

impl<'a> Host<'a> {
    /// Mounts the host's root, and installs nvgsp there as its packages would.
    pub fn install(guest: &'a Guest) -> Result<Self> {
        let mut config = crate::wipe::config(guest, CHIP)?;
        config.audio = true;
        let gpu = guest.plug_with(config)?;
        let modules = format!("{ROOT}/usr/lib/modules/{}", guest.parts.release);
        guest.sh(format!(
            "set -e
             modprobe -a 9p 9pnet_virtio overlay
             mkdir -p /share /changes {ROOT}
             mount -t 9p -o {SHARE_OPTIONS} {SHARE} /share
             mount -t tmpfs changes /changes
             mkdir /changes/upper /changes/work
             mount -t overlay -o lowerdir=/share,upperdir=/changes/upper,workdir=/changes/work \
                 root {ROOT}
             for folder in dev proc sys lib/firmware usr/share/firmware; do
                 mkdir -p {ROOT}/$folder
                 mount -o rbind /$folder {ROOT}/$folder
             done
             mkdir -p {modules} {ROOT}/etc/modprobe.d
             cp /modules/*.ko {modules}
             cp /bin/gspctl {ROOT}/usr/bin
             cd {modules} && touch modules.order modules.builtin modules.builtin.modinfo"
        ))?;
        let host = Self { guest, gpu };
        host.put("/usr/lib/modprobe.d/nvgsp.conf", PACKAGED)?;
        let options = Driver::Nouveau.load_line().replace("modprobe", "options");
        host.put("/etc/modprobe.d/nouveau.conf", &(options + "\n"))?;
        host.sh("depmod")?;
        Ok(host)
    }

    pub fn sh(&self, line: impl AsRef<str>) -> Result<String> {
        self.guest.sh(inside(line.as_ref()))
    }

    pub fn put(&self, path: &str, text: &str) -> Result<()> {
        self.guest.put(&format!("{ROOT}{path}"), text)
    }

    pub fn expect(&self, drivers: [&str; 2]) -> Result<()> {
        expect_drivers(self.guest, &self.gpu, drivers)
    }

    pub fn expect_loaded(&self, module: &str) -> Result<()> {
        self.guest.sh(format!("[ -e /sys/module/{module} ]"))?;
        Ok(())
    }

    /// Loses what a reboot would lose.
    fn power_off(&self) -> Result<()> {
        self.guest.unload_all()?;
        self.guest.sh(format!(
            "[ ! -e /sys/module/vfio_pci ] || rmmod vfio_pci &&
             echo >{}/driver_override && rm -rf {ROOT}/run/gspctl",
            self.gpu.sysfs
        ))?;
        self.expect(["", ""])
    }

    /// Has udev load the GPU's drivers, as it does at boot.
    fn coldplug(&self) -> Result<()> {
        self.sh(format!(
            "sh -ec '/usr/lib/systemd/systemd-udevd --daemon 2>/dev/null
                 udevadm trigger --action=add {}; udevadm settle; udevadm control --exit'",
            self.gpu.sysfs
        ))?;
        self.expect_loaded("nouveau")
    }
}

pub fn boot_and_driverctl(guest: &Guest) -> Result<()> {
    let host = Host::install(guest)?;
    let address = &host.gpu.address;
    // Many hosts have this line, and ours hides it.
    host.put(
        "/etc/modprobe.d/vfio.conf",
        "softdep nouveau pre: vfio-pci\n",
    )?;
    let driverctl = || {
        host.sh(format!("driverctl set-override {address} {VFIO}"))?;
        host.expect([VFIO, ""])?;
        expect_unloaded(&host.gpu)?;
        host.sh(format!("driverctl unset-override {address}"))?;
        host.expect(["nvgsp", ""])?;
        has(&host.sh("gspctl check")?, &[": ok"])
    };
    try_all(&[
        ("bind --permanent names who would win", &|| {
            host.coldplug()?;
            host.expect(["nouveau", ""])?;
            let text = host.sh(format!("gspctl bind --permanent {address}"))?;
            has(&text, &["nouveau was loaded", "vfio-pci was loaded"])
        }),
        ("systemd loads nvgsp at boot", &|| {
            host.power_off()?;
            host.sh("/usr/lib/systemd/systemd-modules-load")?;
            host.expect(["nvgsp", ""])
        }),
        ("driverctl without nouveau", &driverctl),
        ("vfio-pci comes after nvgsp, and goes without it", &|| {
            host.power_off()?;
            host.sh("sh -ec 'modprobe vfio-pci; modprobe -r vfio-pci'")?;
            host.expect(["nvgsp", ""])
        }),
        ("udev loads nvgsp before nouveau", &|| {
            host.power_off()?;
            host.coldplug()?;
            host.expect_loaded("vfio_pci")?;
            host.expect(["nvgsp", ""])?;
            has(&host.sh("gspctl doctor")?, &["nvgsp comes first"])
        }),
        ("driverctl with nouveau", &driverctl),
        ("unbind --permanent leaves the boot to nouveau", &|| {
            host.sh(format!("gspctl unbind --permanent {address}"))?;
            host.power_off()?;
            host.sh("/usr/lib/systemd/systemd-modules-load")?;
            host.coldplug()?;
            ensure!(host.expect_loaded("nvgsp").is_err(), "nvgsp is loaded");
            host.expect(["nouveau", ""])
        }),
        ("the manual's udev rule takes it from nouveau", &|| {
            let rule = MANUAL.lines().find(|line| line.contains("ACTION=="));
            let rule = rule.context("the manual has no udev rule")?;
            host.sh("mkdir -p /etc/udev/rules.d")?;
            host.put("/etc/udev/rules.d/70-nvgsp.rules", &format!("{rule}\n"))?;
            host.coldplug()?;
            host.expect(["nvgsp", ""])
        }),
    ])
}
