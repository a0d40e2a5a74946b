// SPDX-License-Identifier: GPL-2.0

//! QEMU's command line and process.

use crate::{acpi, image, interrupt, Arch, Kernel, Machine, Parts, Passthrough, DEADLINE};
use anyhow::{bail, ensure, Context, Result};
use rustix::process::{kill_process, set_parent_process_death_signal, Pid, Signal};
use serde_json::Value;
use std::fs::{self, DirBuilder, File};
use std::io::ErrorKind;
use std::os::unix::fs::DirBuilderExt;
use std::os::unix::net::{UnixListener, UnixStream};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{self, Child, Command, Stdio};
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::{Duration, Instant};
use std::{env, thread};
use vm_agent::PORT;

/// A private directory whose path is short enough for sockets.
pub(crate) struct Scratch(PathBuf);

impl Scratch {
    pub(crate) fn new() -> Result<Self> {
        static COUNT: AtomicU32 = AtomicU32::new(0);
        loop {
            let count = COUNT.fetch_add(1, Ordering::Relaxed);
            let path = env::temp_dir().join(format!("nvgsp-{}-{count}", process::id()));
            match DirBuilder::new().mode(0o700).create(&path) {
                Ok(()) => return Ok(Self(path)),
                Err(error) if error.kind() == ErrorKind::AlreadyExists => {}
                Err(error) => bail!("cannot make {}: {error}", path.display()),
            }
        }
    }

    pub(crate) fn join(&self, name: &str) -> PathBuf {
        self.0.join(name)
    }
}

impl Drop for Scratch {
    fn drop(&mut self) {
        let _ = fs::remove_dir_all(&self.0);
    }
}

pub(crate) fn kernel_arguments(machine: &Machine) -> String {
    // Only warnings go to the slow serial console: it is for when the agent can tell no more.
    let mut line = "loglevel=5 printk.devkmsg=on oops=panic panic=-1 \
                    rcupdate.rcu_cpu_stall_timeout=120"
        .to_owned();
    line += match machine.arch.is_arm64() {
        // No firmware runs first, so the kernel sizes the windows of the empty slots. A port
        // that sleeps would wait for a PME, which QEMU does not send for a new card.
        true => " console=ttyAMA0 pcie_port_pm=off pci=hpiosize=0,hpmmiosize=64M,hpmmioprefsize=1G",
        false => " console=ttyS0 no_timer_check tsc=reliable",
    };
    line += match machine.kernel {
        Kernel::Stock => " log_buf_len=4M mitigations=off cryptomgr.notests",
        // Any debug flag turns off SLUB's sheaves, whose stale pointers hide leaks from kmemleak.
        Kernel::Debug => " kunit.autorun=0 kasan_multi_shot slab_debug=Z,kmalloc-*",
    };
    if machine.iommu {
        line += " intel_iommu=on iommu.strict=1";
    }
    for argument in &machine.arguments {
        line += &format!(" {argument}");
    }
    line
}

/// A path as the value of one of QEMU's comma-separated options.
fn escaped(path: &Path) -> String {
    path.to_string_lossy().replace(',', ",,")
}

/// The options with which a guest mounts a [`share`].
pub const SHARE_OPTIONS: &str = "ro,trans=virtio,cache=loose,msize=512000";

/// QEMU's arguments that let a guest mount a directory by 9p, for reading.
pub fn share(tag: &str, path: &Path) -> [String; 2] {
    let options = "security_model=none,readonly=on,multidevs=remap";
    let share = format!("local,path={},mount_tag={tag},{options}", escaped(path));
    ["-virtfs".into(), share]
}

/// The toolchain root's QEMU, run by the root's own loader so that it needs no namespace.
fn emulator(root: &Path, arch: Arch) -> Command {
    let libraries = root.join("usr/lib/x86_64-linux-gnu");
    let mut qemu = Command::new(libraries.join("ld-linux-x86-64.so.2"));
    qemu.arg("--library-path").arg(&libraries);
    qemu.arg(root.join(match arch.is_arm64() {
        true => "usr/bin/qemu-system-aarch64",
        false => "usr/bin/qemu-system-x86_64",
    }));
    qemu.env("QEMU_MODULE_DIR", libraries.join("qemu"));
    for data in ["usr/share/qemu", "usr/share/seabios"] {
        qemu.arg("-L").arg(root.join(data));
    }
    qemu
}

/// This keeps to options that old versions of QEMU have too, since a kit uses the host's.
fn add_real_gpu(qemu: &mut Command, machine: &Machine, gpu: &Passthrough) {
    // The BARs of a large GPU need all the address bits that there are.
    let cpu = match gpu.accelerator.starts_with("kvm") {
        true => "host,host-phys-bits=on",
        false => "max,la57=off,erms=off",
    };
    qemu.args(["-accel", &gpu.accelerator, "-cpu", cpu, "-smp", "2"]);
    qemu.args(["-machine", "q35,sata=off", "-m"]);
    qemu.arg(machine.memory_mib.to_string());
    qemu.args(["-device", "pcie-root-port,id=slot0,chassis=1"]);
    let trapped = match gpu.traced {
        true => ",x-no-mmap=on,x-no-geforce-quirks=on",
        false => "",
    };
    // Without a ROM BAR, the guest's firmware does not run the board's.
    qemu.arg("-device").arg(format!(
        "vfio-pci,host={},bus=slot0,rombar=0{trapped}",
        gpu.address
    ));
}

/// QEMU's accelerator, processor and machine for a guest with models.
fn platform(machine: &Machine) -> (String, &'static str, &'static str) {
    if machine.arch.is_arm64() {
        return ("tcg".into(), "neoverse-n1", "virt,gic-version=3");
    }
    // A guest hangs under some nested hypervisors, so KVM has to be asked for.
    let accelerator = env::var("NVGSP_ACCEL").unwrap_or("tcg".into());
    // Told that `rep movsb` is fast, Linux copies with it, and QEMU emulates that byte by byte.
    let cpu = "max,la57=off,phys-bits=39,erms=off,fsrm=off,fsrs=off,fzrm=off";
    let board = match machine.high_memory {
        true => "q35,sata=off,max-ram-below-4g=512M",
        false => "q35,sata=off",
    };
    (accelerator, cpu, board)
}

fn add_models(qemu: &mut Command, machine: &Machine, devices: &[Value]) {
    let (accelerator, cpu, board) = platform(machine);
    qemu.args(["-accel", &accelerator, "-cpu", cpu, "-smp", "2"]);
    qemu.args(["-machine", &format!("{board},memory-backend=ram")]);
    qemu.arg("-m").arg(machine.memory_mib.to_string());
    qemu.arg("-object").arg(format!(
        "memory-backend-memfd,id=ram,size={}M,share=on",
        machine.memory_mib
    ));
    if machine.iommu {
        qemu.args(["-device", "intel-iommu,caching-mode=on,intremap=on"]);
    }
    // The scenarios for bus errors run there. After a bus reset Linux waits for a faster port to
    // show its link as up, which QEMU's does not after a hot-plug through ACPI.
    if machine.kernel == Kernel::Debug {
        qemu.args(["-global", "pcie-root-port.x-speed=2_5"]);
    }
    for slot in 0..machine.slots {
        qemu.arg("-device").arg(format!(
            "pcie-root-port,id=slot{slot},chassis={},io-reserve=0,mem-reserve=64M,pref64-reserve=1G",
            slot + 1
        ));
    }
    for device in devices {
        qemu.arg("-device").arg(device.to_string());
    }
}

fn add_hardware(qemu: &mut Command, machine: &Machine, devices: &[Value]) {
    qemu.args(["-nodefaults", "-no-user-config", "-no-reboot"]);
    qemu.args(["-display", "none"]);
    match &machine.passthrough {
        Some(gpu) => add_real_gpu(qemu, machine, gpu),
        None => add_models(qemu, machine, devices),
    }
    qemu.args(["-device", "virtio-serial-pci,max_ports=2"]);
    qemu.args([
        "-device",
        &format!("virtserialport,chardev=agent,name={PORT}"),
    ]);
    if machine.terminal {
        qemu.args(["-chardev", "stdio,id=terminal,signal=off"]);
        qemu.args(["-device", "virtconsole,chardev=terminal"]);
    } else {
        qemu.stdin(Stdio::null()).stdout(Stdio::null());
    }
}

/// A running QEMU. It ends when this is dropped, or when the thread that started it does.
pub(crate) struct Qemu(Child);

impl Qemu {
    /// Starts a guest, and returns it with its agent's socket and its control socket.
    /// The serial console and QEMU's own messages go to `console`.
    pub(crate) fn start(
        parts: &Parts,
        devices: &[Value],
        scratch: &Scratch,
        console: &Path,
    ) -> Result<(Self, UnixStream, UnixStream)> {
        let (mut qemu, initramfs) = match &parts.kit {
            Some(kit) => (Command::new(&kit.qemu), kit.initramfs.clone()),
            None => {
                let initramfs = scratch.join("initramfs");
                image::write(parts, &initramfs)?;
                (emulator(&parts.root, parts.machine.arch), initramfs)
            }
        };
        add_hardware(&mut qemu, &parts.machine, devices);
        if parts.machine.kernel == Kernel::Debug && parts.machine.passthrough.is_none() {
            let table = scratch.join("ssdt");
            fs::write(&table, acpi::slot_routing(parts.machine.slots))?;
            qemu.args(["-acpitable", &format!("sig=SSDT,data={}", escaped(&table))]);
        }
        for (tag, path) in parts.machine.shares.iter().zip(&parts.shares) {
            qemu.args(share(tag, path));
        }
        qemu.args(&parts.machine.qemu_arguments);
        qemu.arg("-kernel").arg(&parts.kernel);
        qemu.arg("-initrd").arg(&initramfs);
        qemu.arg("-append").arg(kernel_arguments(&parts.machine));

        fs::write(console, "")?;
        qemu.stderr(File::options().append(true).open(console)?);
        let serial = format!("file,id=serial,append=on,path={}", escaped(console));
        qemu.args(["-chardev", &serial, "-serial", "chardev:serial"]);

        let mut listen = |id: &str| {
            let path = scratch.join(id);
            qemu.args([
                "-chardev",
                &format!("socket,id={id},path={}", escaped(&path)),
            ]);
            UnixListener::bind(path)
        };
        let (agent, control) = (listen("agent")?, listen("control")?);
        qemu.args(["-qmp", "chardev:control"]);

        let die_with_us = || Ok(set_parent_process_death_signal(Some(Signal::TERM))?);
        // SAFETY: The closure makes one system call, and neither allocates nor takes a lock.
        unsafe { qemu.pre_exec(die_with_us) };
        let mut qemu = Self(qemu.spawn().context("cannot start QEMU")?);
        let (agent, control) = (qemu.accept(&agent)?, qemu.accept(&control)?);
        Ok((qemu, agent, control))
    }

    fn accept(&mut self, listener: &UnixListener) -> Result<UnixStream> {
        listener.set_nonblocking(true)?;
        let start = Instant::now();
        loop {
            if let Ok((stream, _)) = listener.accept() {
                return Ok(stream);
            }
            interrupt::check()?;
            let hope = self.is_running() && start.elapsed() < DEADLINE;
            ensure!(hope, "QEMU did not start");
            thread::sleep(Duration::from_millis(5));
        }
    }

    pub(crate) fn is_running(&mut self) -> bool {
        matches!(self.0.try_wait(), Ok(None))
    }

    /// Ends it: gently at first, so that it restores the terminal.
    pub(crate) fn stop(&mut self) {
        if self.is_running() {
            let _ = kill_process(Pid::from_child(&self.0), Signal::TERM);
        }
        let start = Instant::now();
        while self.is_running() && start.elapsed() < Duration::from_secs(3) {
            thread::sleep(Duration::from_millis(5));
        }
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

impl Drop for Qemu {
    fn drop(&mut self) {
        self.stop();
    }
}
