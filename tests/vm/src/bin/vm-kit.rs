// SPDX-License-Identifier: GPL-2.0

//! Implements `make kit` and `make check-kit`. With the argument `guest`, it writes the files of
//! the package `gspctl-vm` instead.
//!
//! `make check-kit` runs the kit in a test guest that has an IOMMU and acts as a user's host. That
//! host's GPU is the model, and its programs come from the toolchain root. QEMU emulates AMD-V, so
//! KVM works inside the test guest.

use anyhow::{ensure, Context, Result};
use gpu_model::{Config, GspState};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::{Duration, Instant};
use std::{env, fs};
use vm::{
    kit, parts, share, vfio_host, Driver, Gpu, Guest, Job, Kernel, Machine, Output, Parts,
    SHARE_OPTIONS,
};

/// A chip with no display. A VGA-class GPU would become the test guest's boot display, which the
/// kit's launcher refuses to use.
const CHIP: &str = "gh100";
const DEADLINE: Duration = Duration::from_secs(1800);
/// Forces the launcher to use KVM. A guest inside an emulated guest boots so slowly that the
/// launcher might otherwise give up on KVM.
const WITH_KVM: &str = "export NVGSP_ACCEL=kvm";
const SIGINT: u8 = 2;

/// A stand-in for sudo, which the test guest lacks. It sends its arguments through a pipe to a root
/// shell, which runs them.
const SUDO: &str = r#"#!/bin/sh
echo "$*" >/tmp/sudo.in
exit "$(cat /tmp/sudo.out)"
"#;

/// Returns the directory that holds the unpacked kit and the logs.
fn directory() -> PathBuf {
    parts::checkout().join("build/check-kit")
}

fn quoted(path: &Path) -> String {
    format!("'{}'", path.to_string_lossy().replace('\'', r"'\''"))
}

fn cache() -> Result<PathBuf> {
    let root = parts::toolchain()?;
    Ok(root
        .parent()
        .context("the toolchain is in no cache")?
        .into())
}

/// A test guest that acts as a user's host. The kit is unpacked there, and nvgsp has its GPU.
struct Host {
    guest: Guest,
    gpu: Gpu,
}

impl Host {
    fn boot(archive: &Path) -> Result<Self> {
        fs::create_dir_all(directory())?;
        let mut tar = Command::new("tar");
        tar.arg("-xzf").arg(archive).arg("-C").arg(directory());
        ensure!(tar.status()?.success(), "cannot unpack the kit");
        let shares = [
            ("kit", directory()),
            ("checkout", parts::checkout().into()),
            ("cache", cache()?),
        ];

        let machine = Machine {
            qemu_arguments: shares
                .iter()
                .flat_map(|(tag, path)| share(tag, path))
                .collect(),
            firmware: Some(vec![CHIP.into()]),
            ..vfio_host::machine()
        };
        let config = Config {
            audio: true,
            ..Config::new(CHIP.parse()?, parts::firmware_dir(&parts::toolchain()?))
        };
        let guest = vfio_host::boot(&machine, config, &directory().join("console.log"))?;
        guest.put("/bin/sudo", SUDO)?;
        guest.sh("chmod 755 /bin/sudo && mkfifo -m 666 /tmp/sudo.in /tmp/sudo.out")?;
        let gpu = guest.gpus().remove(0);
        guest.load(Driver::Nvgsp, &gpu)?;
        Ok(Self { guest, gpu })
    }

    fn launcher(&self, options: &str) -> String {
        let (name, launcher, address) = (kit::NAME, kit::LAUNCHER, &self.gpu.address);
        format!("cd /tmp && rm -f qemu.pid && exec /kit/{name}/{launcher} {options} {address}")
    }

    /// Starts the launcher, and waits until its QEMU has opened the GPU.
    fn launch(&self, line: &str) -> Result<Job> {
        let mut job = self.guest.spawn(line)?.echoed();
        vm::wait_for("QEMU to open the GPU", || {
            ensure!(job.is_running(), "the launcher has ended");
            let line = "sleep 0.5; ls -l /proc/$(cat /tmp/qemu.pid)/fd | grep -q vfio-device";
            Ok(self.guest.run(line)?.status == 0)
        })?;
        Ok(job)
    }

    /// Checks that the GPU is bound to nvgsp again, as it was before the trial, and that it
    /// answers.
    fn expect_gpu_returned(&self) -> Result<()> {
        let (guest, gpu) = (&self.guest, &self.gpu);
        let driver = guest.driver_of(gpu)?;
        ensure!(driver == Some(Driver::Nvgsp), "the GPU has {driver:?}");
        let preference = guest.read(format!("{}/driver_override", gpu.sysfs))?;
        ensure!(preference == "(null)", "driver_override is {preference}");
        let audio = gpu.function_address(1);
        guest.sh(format!(
            "cd /sys/bus/pci/devices/{audio} && [ ! -e driver ]"
        ))?;
        guest.sh("gspctl info")?;
        ensure!(gpu.model.report().gsp == GspState::Running);
        guest.check_models().and(guest.check_log())
    }

    fn expect_failure(&self, output: &Output, text: &str) -> Result<()> {
        let failed = output.status == 1 && output.to_string().contains(text);
        ensure!(failed, "expected a failure with {text:?}: {output}");
        self.expect_gpu_returned()
    }

    fn in_use(&self) -> Result<()> {
        let mut user = self
            .guest
            .spawn("exec 3</dev/fwctl/fwctl0; echo open; exec sleep 999")?;
        user.wait_for_output("open")?;
        let output = self.guest.spawn(self.launcher(""))?.echoed().wait()?;
        self.expect_failure(&output, "has /dev/fwctl/fwctl0 open")?;
        self.guest.fails("[ -e /sys/module/vfio_pci ]")?;
        let report = self.guest.json("cat /tmp/nvgsp-trial.json")?;
        let (error, host) = (report["error"].to_string(), &report["host"]);
        let told = error.contains("fwctl0 open") && host["log"].to_string().contains("DMAR");
        ensure!(told && host["driver"] == "nvgsp", "{report}");
        Ok(())
    }

    /// Copies the file `name` from the test guest's `/tmp` to the directory of logs.
    fn save_log(&self, name: &str) -> Result<()> {
        let content = self.guest.get(&format!("/tmp/{name}")).unwrap_or_default();
        Ok(fs::write(directory().join(name), content)?)
    }

    fn interrupt(&self) -> Result<()> {
        let launcher = self.launcher("--output cut --trace cut.trace");
        let launcher = launcher.replace(kit::LAUNCHER, "gspctl trial");
        let mut job = self.launch(&format!("{WITH_KVM}; {launcher} 2>&1"))?;
        job.wait_for_output_within("boot: NVIDIA", DEADLINE)?;
        let so_far =
            "cd /tmp/cut; grep -q 'runs firmware' *.json && grep -q 'under_way.: .[cs]' *.json";
        self.guest.wait_until(so_far)?;
        job.signal(SIGINT)?;
        let output = job.wait()?;
        self.save_log("cut.trace")?;
        self.expect_failure(&output, "gspctl: interrupted")?;
        self.guest
            .sh("grep -q '^R 0x0 0x180000a1$' /tmp/cut.trace")?;
        let report = self.guest.json("cat /tmp/cut/nvgsp-trial.json")?;
        ensure!(report["steps"][2]["result"] == "passed" && report["failed_step"].is_string());
        Ok(())
    }

    fn kill(&self) -> Result<()> {
        let job = self.launch(&self.launcher("--output killed"))?;
        job.kill()?;
        job.wait()?;
        let report = self.guest.json("cat /tmp/killed/nvgsp-trial.json")?;
        ensure!(report["under_way"] == "starting the guest", "{report}");
        self.guest
            .wait_until("! grep -qsa -e '--vfio-helpe[r]' /proc/[0-9]*/cmdline")?;
        self.expect_gpu_returned()
    }

    /// Kills QEMU until the launcher gives up, and checks that the GPU returns to nvgsp. The first
    /// QEMU uses KVM; after its crash, the launcher tries software emulation.
    fn crash(&self) -> Result<()> {
        let mut job = self.launch(&self.launcher(""))?;
        vm::wait_for("the launcher to give up", || {
            self.guest
                .run("cd /tmp && mv qemu.pid old.pid && kill -9 $(cat old.pid); sleep 2")?;
            Ok(!job.is_running())
        })?;
        self.expect_failure(&job.wait()?, "on tcg")
    }

    fn trial(&self) -> Result<()> {
        let guest = &self.guest;
        let _sudo = guest.spawn("cd /tmp; $(cat sudo.in); echo $? >sudo.out")?;
        let launcher = self.launcher("--output out");
        let line = format!("rm -f /tmp/qemu.pid; su nobody -c '{WITH_KVM}; {launcher}'");
        let output = guest.spawn(line)?.echoed().wait_for(DEADLINE)?;
        guest.run("cp /tmp/out/* /tmp")?;
        self.save_log("nvgsp-trial.json")?;
        ensure!(output.status == 0, "the trial failed");

        let report = guest.json("cat /tmp/out/nvgsp-trial.json")?;
        let steps = report["steps"].as_array().context("no steps")?;
        ensure!(!steps.is_empty() && steps.iter().all(|step| step["result"] == "passed"));
        ensure!(report["host"]["passed_through"] == true && report["physical_gpu"] == false);
        self.expect_gpu_returned()
    }

    /// Checks `make shell` and `make run` with `DEVICE=`, inside the test guest. That guest has no
    /// compiler, so everything is built beforehand, and `make` there is a script that does nothing.
    fn checkout(&self) -> Result<()> {
        Parts::build(&Machine {
            nouveau: true,
            ..Machine::new(Kernel::Stock)
        })?;
        let (guest, logs) = (&self.guest, parts::checkout().join("build/run"));
        fs::create_dir_all(&logs)?;
        let vm = env::current_exe()?.with_file_name("vm");
        let [checkout, cache, logs, vm] = [parts::checkout(), &cache()?, &logs, &vm].map(quoted);
        guest.sh(format!(
            "set -e; mkdir -p {checkout} {cache}
             mount -t 9p -o {SHARE_OPTIONS} checkout {checkout}
             mount -t 9p -o {SHARE_OPTIONS} cache {cache}
             mount -t tmpfs logs {logs}
             echo '#!/bin/sh' >/bin/make && chmod +x /bin/make"
        ))?;

        let settings = format!("{WITH_KVM} NVGSP_DEVICE={}", self.gpu.address);
        let prints = |line: String, text: &str| {
            let job = guest.spawn(format!("{settings}; {line}"))?;
            let output = job.echoed().wait_for(DEADLINE)?;
            let right = output.status == 0 && output.stdout.contains(text);
            ensure!(right, "`{line}` did not print {text:?} and succeed");
            self.expect_gpu_returned()
        };
        let typist = "while echo 'gspctl info; exit'; do sleep 5; done";
        prints(format!("{typist} | {vm} shell"), "570.144")?;
        let traced = format!("NVGSP_PEER=nouveau NVGSP_TRACE=/tmp/run.trace {vm} run");
        prints(traced, "nouveau has booted the GPU")?;
        guest.sh("grep -q '^W ' /tmp/run.trace").map(drop)
    }
}

fn check(archive: &Path) -> Result<()> {
    type Case = fn(&Host) -> Result<()>;
    let cases: [(&str, Case); 6] = [
        ("a GPU in use is left alone", Host::in_use),
        ("a user's trial passes, and the GPU returns", Host::trial),
        ("the GPU returns after Ctrl-C", Host::interrupt),
        ("the GPU returns after SIGKILL", Host::kill),
        ("the GPU returns after QEMU has crashed", Host::crash),
        ("make shell and make run take DEVICE=", Host::checkout),
    ];
    let host = Host::boot(archive)?;
    let mut failed = 0;
    for (title, case) in cases {
        println!("\n# {title}");
        let start = Instant::now();
        match case(&host) {
            Ok(()) => println!("# passed in {} s", start.elapsed().as_secs()),
            Err(error) => {
                println!("# FAILED: {error:#}");
                if let Err(complaints) = host.guest.check_models() {
                    println!("# {complaints}");
                }
                failed += 1;
            }
        }
    }
    let _ = host.guest.mark();
    let log = directory().join("transcript.log");
    fs::write(&log, host.guest.take_transcript())?;
    ensure!(failed == 0, "{failed} cases failed: see {}", log.display());
    println!("\nAll {} cases passed.", cases.len());
    Ok(())
}

fn main() -> Result<()> {
    if let Some("guest") = env::args().nth(1).as_deref() {
        return kit::write_guest(&parts::checkout().join("build/gspctl-vm"));
    }
    let archive = kit::pack()?;
    println!("Wrote {}", archive.display());
    match env::args().nth(1).as_deref() {
        Some("check-kit") => check(&archive),
        _ => Ok(()),
    }
}
