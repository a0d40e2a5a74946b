// SPDX-License-Identifier: GPL-2.0

//! `make check-vm`: a guest with an IOMMU and Debian 13's own kernel stands for a host.
//!
//! QEMU emulates AMD-V, so that guest has a KVM of its own.

pub mod gate;
pub mod resets;

use super::pair;
use crate::handover::debian::try_all;
use anyhow::{ensure, Context, Result};
use gpu_model::Config;
use serde_json::Value;
use std::{fs, thread, time::Duration};
use vm::foreign::Tree;
use vm::{parts, share, vfio_host, Guest, Job, Kernel, Machine, Output, Parts, SHARE_OPTIONS};

const GPUS: [&str; 2] = ["0000:01:00.0", "0000:02:00.0"];
/// The roots of Debian 13 and 12, by the names of their scripts.
const NEW: &str = "stable-root";
const OLD: &str = "oldstable-root";
const DEADLINE: Duration = Duration::from_secs(1200);
/// Emulated twice, a guest is slower than gspctl expects.
const GSPCTL: &str = "NVGSP_VM_TIMEOUT=60 gspctl --vm --json";
const QEMU_PID: &str = "$(pidof qemu-system-x86_64)";
const PER_GPU: [&str; 4] = ["info", "inventory", "ecc", "memory"];

struct Host(Guest);

fn inside(root: &str, line: &str) -> String {
    format!("exec chroot /{root} /usr/bin/env -i PATH=/nvgsp-kit:/usr/sbin:/usr/bin:/bin {line}")
}

fn json(output: &Output, status: u8) -> Result<Value> {
    ensure!(
        output.status == status,
        "expected status {status}: {output}"
    );
    serde_json::from_str(&output.stdout).with_context(|| output.to_string())
}

/// Drops each GPU's state in the gate from the result of `check`, since that holds times.
fn without_gate(mut check: Value) -> Value {
    let gpus = check["gpus"].as_array_mut().into_iter().flatten();
    gpus.for_each(|gpu| gpu["gate"] = Value::Null);
    check
}

impl Host {
    fn boot(boards: Vec<Config>) -> Result<Self> {
        let build = parts::checkout().join("build");
        let mut parts = Parts::build(&Machine {
            nvgsp: false,
            shares: vec![NEW, OLD],
            qemu_arguments: share("build", &build).into(),
            cpus: 1,
            memory_mib: 2560,
            iommu: true,
            slots: 2,
            firmware: Some(Vec::new()),
            ..Machine::new(Kernel::Stock)
        })?;
        let tree = Tree::adopt_debian(&mut parts, &parts::entry(NEW)?)?;
        let modules = [
            "9pnet_virtio",
            "9p",
            "overlay",
            "kvm_amd",
            "vfio_pci",
            "pci_stub",
        ];
        tree.add_early(
            &mut parts,
            modules.iter().filter_map(|name| tree.find(name)),
        )?;
        let passed = |board| Config {
            passed_through: true,
            ..board
        };
        let boards: Vec<_> = boards.into_iter().map(passed).collect();
        let host = Self(Guest::boot(
            &parts,
            &boards,
            &build.join("test/vm.long.console"),
        )?);
        host.0.sh(format!(
            "set -e
             uname -r | grep '^6\\.12\\.'
             chown :104 /dev/kvm && chmod 660 /dev/kvm
             for root in {NEW} {OLD}; do
                 mkdir -p /$root /lower/$root /changes/$root
                 mount -t 9p -o {SHARE_OPTIONS} $root /lower/$root
                 mount -t tmpfs changes /changes/$root
                 cd /changes/$root && mkdir upper work
                 mount -t overlay -o lowerdir=/lower/$root,upperdir=upper,workdir=work root /$root
                 for folder in dev proc sys; do mount -o rbind /$folder /$root/$folder; done
             done
             mkdir /{NEW}/build
             mount -t 9p -o {SHARE_OPTIONS} build /{NEW}/build"
        ))?;
        GPUS.iter().try_for_each(|gpu| host.give(gpu, "vfio-pci"))?;
        Ok(host)
    }

    fn give(&self, gpu: &str, driver: &str) -> Result<()> {
        let line = format!(
            "cd /sys/bus/pci/devices/{gpu} && {{ [ ! -e driver ] || echo {gpu} >driver/unbind; }} &&
             echo {driver} >driver_override && echo {gpu} >/sys/bus/pci/drivers_probe"
        );
        self.0.sh(line).map(drop)
    }

    fn run(&self, root: &str, line: &str) -> Result<Output> {
        self.0.spawn(inside(root, line))?.wait_for(DEADLINE)
    }

    /// Each card is where it was, and nothing of ours still runs.
    fn expect_tidy(&self, first: &str) -> Result<()> {
        self.0
            .wait_until("! ps | grep -q -e '[q]emu-system' -e '[g]spctl'")?;
        for (gpu, driver) in GPUS.into_iter().zip([first, "vfio-pci"]) {
            let line = format!("cd /sys/bus/pci/devices/{gpu}; echo $(basename $(readlink driver)) $(cat driver_override)");
            let found = self.0.sh(line)?;
            ensure!(found == format!("{driver} {driver}"), "{gpu} has {found}");
        }
        self.0
            .fails("ls -ln /dev/vfio/[0-9]* | grep -v '^c[^ ]* *1 0 '")?;
        self.0.check_models().and(self.0.check_log())
    }

    fn install(&self) -> Result<()> {
        let output = self.run(
            NEW,
            "sh -c 'dpkg --install /build/deb/gspctl_*.deb /build/deb/gspctl-vm_*.deb'",
        )?;
        ensure!(output.status == 0, "{output}");
        Ok(())
    }

    fn check(&self, root: &str, native: &Value) -> Result<()> {
        let output = self.run(root, &format!("{GSPCTL} check"))?;
        let remote = json(&output, 10)?
            .to_string()
            .replace("gspctl --vm ", "gspctl ");
        let remote = without_gate(serde_json::from_str(&remote)?);
        ensure!(
            remote == *native && !output.stderr.contains("emulated"),
            "{output}\nis not\n{native}"
        );
        self.expect_tidy("vfio-pci")
    }

    /// The four are started together, so they have to take turns.
    fn others(&self, native: &[Value]) -> Result<()> {
        let start = |command| {
            self.0.spawn(inside(
                NEW,
                &format!("{GSPCTL} {command} --gpu {}", GPUS[0]),
            ))
        };
        let jobs = PER_GPU.map(start).into_iter().collect::<Result<Vec<_>>>()?;
        let mut waited = 0;
        for (job, native) in jobs.into_iter().zip(native) {
            let output = job.wait_for(DEADLINE)?;
            waited += usize::from(output.stderr.contains("waiting for another run"));
            ensure!(json(&output, 0)? == *native, "{output}\nis not\n{native}");
        }
        ensure!(waited > 0, "no run had to wait");
        self.expect_tidy("vfio-pci")
    }

    /// The second GPU is with another guest meanwhile.
    fn report(&self) -> Result<()> {
        let node = format!(
            "/dev/vfio/$(basename $(readlink /sys/bus/pci/devices/{}/iommu_group))",
            GPUS[1]
        );
        let mut tenant = self
            .0
            .spawn(format!("exec 3<{node}; echo open; exec sleep 9999"))?;
        tenant.wait_for_output("open")?;
        let resets = || self.0.gpus()[1].model.report().resets;
        let before = resets();

        let saved = json(
            &self.run(NEW, &format!("{GSPCTL} report --output /tmp/report"))?,
            0,
        )?;
        let report = self.0.json(format!("cat /{NEW}/tmp/report"))?;
        let [first, second] = [0, 1].map(|index| &report["gpus"][index]);
        ensure!(
            saved["parts_missing"] == 0 && first["info"]["firmware"] == "570.144",
            "{report}"
        );
        ensure!(
            first["sensors"]["temperature_gpu_c"].is_number() && second["driver"] == "vfio-pci"
        );
        let named = json(
            &self.run(NEW, &format!("{GSPCTL} check --gpu {}", GPUS[1]))?,
            7,
        )?;
        ensure!(
            named.to_string().contains("The GPU is in use: sleep"),
            "{named}"
        );
        ensure!(resets() == before, "the other guest's GPU was reset");
        drop(tenant);
        self.expect_tidy("vfio-pci")
    }

    /// Starts a check of a GPU that is with another driver, and waits until its firmware runs.
    fn launch(&self, settings: &str) -> Result<Job> {
        self.give(GPUS[0], "pci-stub")?;
        let line = format!("{settings} gspctl --vm --json check --gpu {}", GPUS[0]);
        let (gpu, mut job) = (self.0.gpus().remove(0), self.0.spawn(inside(NEW, &line))?);
        let boots = gpu.model.report().boots;
        // gspctl's own limits end this.
        while gpu.model.report().boots == boots {
            ensure!(job.is_running(), "gspctl has ended");
            thread::sleep(Duration::from_millis(20));
        }
        Ok(job)
    }

    /// Strikes a run with a shell line, and expects that end of it.
    fn strike(&self, line: &str, status: u8, text: &str) -> Result<()> {
        vfio_host::allowing_stuck_intx(&self.0, GPUS[0], || self.signal_run(line, status, text))
    }

    fn signal_run(&self, line: &str, status: u8, text: &str) -> Result<()> {
        let job = self.launch("NVGSP_VM_TIMEOUT=60")?;
        let qemu = self.0.sh(format!("cat /proc/{QEMU_PID}/status; {line}"))?;
        let output = job.wait_for(DEADLINE)?;
        let confined = !qemu.contains("Uid:\t0")
            && qemu.contains("CapEff:\t0000000000000000")
            && qemu.contains("Seccomp:\t2");
        ensure!(confined, "{qemu}");
        ensure!(
            output.status == status && output.to_string().contains(text),
            "{output}"
        );
        self.expect_tidy("pci-stub")
    }

    /// A trial gives up on a frozen guest long before a step's own deadline, and leaves its report.
    fn frozen_trial(&self) -> Result<()> {
        self.give(GPUS[0], "pci-stub")?;
        let line = format!("gspctl trial --output /tmp/trial {} 2>&1", GPUS[0]);
        let mut job = self.0.spawn(inside(NEW, &line))?;
        job.wait_for_output_within("identify: gh100", DEADLINE)?;
        self.0.sh(format!("kill -STOP {QEMU_PID}"))?;
        let output = job.wait_for(DEADLINE)?;
        let report = self.0.json(format!("cat /{NEW}/tmp/trial/*.json"))?;
        let cause = "the guest froze: no answer in 60s";
        ensure!(
            output.status == 1 && output.stdout.contains(cause),
            "{output}"
        );
        ensure!(
            report["failed_step"].is_string() && report["steps"].to_string().contains(cause),
            "{report}"
        );
        self.expect_tidy("pci-stub")
    }

    /// The postinst of each of Debian's kernels calls `linux-run-hooks`.
    fn new_kernel(&self) -> Result<()> {
        // The other hook would make an initramfs.
        self.0.sh(format!("rm /{NEW}/etc/kernel/postinst.d/*"))?;
        let output = self.run(NEW, "sh -c 'dpkg --unpack /build/deb/nvgsp-dkms_*.deb'")?;
        ensure!(output.status == 0, "{output}");
        let served = fs::read_to_string(parts::toolchain()?.join("release"))?;
        for (release, warns) in [(served.trim(), false), (&self.0.parts.release, true)] {
            let image = format!("/boot/vmlinuz-{release}");
            let line = format!("linux-run-hooks image postinst {release} {image} -- configure");
            let output = self.run(NEW, &line)?;
            let warned = output.stderr.contains(&format!("missing under {release}"));
            ensure!(output.status == 0 && warned == warns, "{output}");
        }
        Ok(())
    }

    fn wipe(&self) -> Result<()> {
        let gpu = self.0.gpus().remove(0);
        let resets = gpu.model.report().resets;
        json(&self.run(NEW, &format!("{GSPCTL} wipe"))?, 2)?;
        ensure!(gpu.model.report().resets == resets, "it has guessed");

        gpu.model.inject("clear-part".parse()?);
        let output = self.run(NEW, &format!("{GSPCTL} wipe --gpu {}", GPUS[0]));
        gpu.model.clear_faults();
        let found = json(&output?, 11)?;
        ensure!(found["reset_method"] == "flr", "{found}");
        self.expect_tidy("vfio-pci")
    }

    fn kit(&self, native: &Value) -> Result<()> {
        self.give(GPUS[0], "vfio-pci")?;
        self.0
            .spawn(format!("tar -xzf /{NEW}/build/nvgsp-kit.tar.gz -C /{OLD}"))?
            .wait_for(DEADLINE)?;
        let version = self.run(OLD, "qemu-system-x86_64 --version")?;
        ensure!(version.stdout.contains("version 7.2."), "{version}");
        self.check(OLD, native)
    }
}

/// `guest` has the module, and gives the answers to compare with.
pub fn run(guest: &Guest) -> Result<()> {
    pair(guest)?
        .into_iter()
        .try_for_each(|board| guest.plug_with(board).map(drop))?;
    guest.insmod("")?;
    guest.defer("rm -rf /var/lib/gspctl");
    let check = without_gate(json(&guest.run("gspctl --json check")?, 10)?);
    let native = PER_GPU
        .iter()
        .map(|command| guest.json(format!("gspctl --json {command} --gpu {}", GPUS[0])));
    let mut native = native.collect::<Result<Vec<_>>>()?;
    // The guest's device is none of the host's.
    native[0]["device"] = Value::Null;
    guest.rmmod()?;

    let host = Host::boot(pair(guest)?)?;
    let gspctl = "$(ps | awk '/[g]spctl --vm/ { print $1 }')";
    let outcome = host.install().and_then(|()| {
        try_all(&[
            ("check gives the native JSON", &|| host.check(NEW, &check)),
            ("four more commands do, in turn", &|| host.others(&native)),
            ("report leaves a guest's GPU alone", &|| host.report()),
            ("Ctrl-C", &|| {
                host.strike(&format!("kill -INT {gspctl} {QEMU_PID}"), 1, "interrupted")
            }),
            ("kill -9", &|| {
                host.strike(&format!("kill -KILL {gspctl}"), 137, "")
            }),
            ("QEMU crashes", &|| {
                host.strike(&format!("kill -KILL {QEMU_PID}"), 7, "the guest died")
            }),
            ("the guest freezes", &|| {
                host.strike(&format!("kill -STOP {QEMU_PID}"), 7, "the guest froze")
            }),
            ("a trial's guest freezes", &|| {
                vfio_host::allowing_stuck_intx(&host.0, GPUS[0], || host.frozen_trial())
            }),
            ("a kernel without nvgsp is named", &|| host.new_kernel()),
            ("a wipe finds what a reset leaves", &|| host.wipe()),
            ("the kit, with QEMU 7.2", &|| host.kit(&check)),
        ])
    });
    let _ = host.0.mark();
    fs::write(
        parts::checkout().join("build/test/vm.long.transcript"),
        host.0.take_transcript(),
    )?;
    outcome
}
