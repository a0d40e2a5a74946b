// SPDX-License-Identifier: GPL-2.0

//! Builds QEMU's command line and manages its process. Only options that old versions of QEMU also
//! have are used.

use crate::clock;
use anyhow::{Context, Result};
use rustix::fs::{memfd_create, MemfdFlags};
use rustix::io::{fcntl_setfd, FdFlags};
use rustix::process::{kill_process, set_parent_process_death_signal, Pid, Signal};
use std::ffi::OsString;
use std::fs::File;
use std::os::fd::{AsRawFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::thread;
use std::time::{Duration, Instant};
use vm_agent::PORT;

/// Kernel arguments for every VM. The serial console is slow and is needed only when the agent has
/// stopped answering, so only warnings go there.
pub const KERNEL_ARGUMENTS: &str =
    "loglevel=5 printk.devkmsg=on oops=panic panic=-1 rcupdate.rcu_cpu_stall_timeout=120";
/// Additional arguments for Debian's kernel.
pub const STOCK_ARGUMENTS: &str = "log_buf_len=4M mitigations=off cryptomgr.notests";

/// Returns the kernel arguments for an x86-64 VM. They state the TSC's frequency, because an
/// emulated VM on a busy host would calibrate it wrongly.
pub fn x86_arguments() -> String {
    let rate = clock::tsc_khz().map(|khz| format!(" tsc_early_khz={khz}"));
    format!(
        "console=ttyS0 no_timer_check tsc=reliable{}",
        rate.unwrap_or_default()
    )
}

/// Returns the number of vCPUs for the helper VM: two, or one if the host has only one CPU. Two
/// vCPUs on one host CPU would spin while waiting for each other.
pub fn cpus() -> usize {
    thread::available_parallelism().map_or(2, |count| count.get().min(2))
}

/// Creates an anonymous file in memory. QEMU can open it through its descriptor as any user, and
/// nothing is left behind after a crash.
pub fn memory_file() -> Result<File> {
    Ok(memfd_create("nvgsp", MemfdFlags::CLOEXEC)?.into())
}

/// Everything that is needed to boot a VM, except for its machine type and its GPUs.
pub struct Image {
    /// The QEMU program, followed by the arguments that it needs to find its data files.
    pub qemu: Vec<OsString>,
    /// More arguments for QEMU, which go after those for the machine's devices.
    pub extra_arguments: Vec<String>,
    pub kernel: File,
    /// What `uname -r` prints.
    pub release: String,
    pub kernel_arguments: String,
    pub initramfs: File,
    pub cpus: usize,
    pub memory_mib: u64,
    /// Whether the VM's `/dev/hvc0` is connected to this program's terminal.
    pub terminal: bool,
    /// The user and group ids that QEMU runs as, or `None` for those of this program.
    pub owner: Option<(u32, u32)>,
}

/// Escapes a path for use as a value in one of QEMU's comma-separated options.
pub fn escaped(path: &Path) -> String {
    path.to_string_lossy().replace(',', ",,")
}

/// A running QEMU. It is stopped when this value is dropped, or when the thread that started it
/// ends.
pub(crate) struct Qemu(Child);

impl Qemu {
    /// Starts QEMU and returns it with three sockets: the agent's port, QMP, and the serial console
    /// together with QEMU's stderr. Files are passed as descriptors, so QEMU needs access to no
    /// path.
    pub(crate) fn start(image: &Image, hardware: &[String]) -> Result<(Self, [UnixStream; 3])> {
        let (program, arguments) = image.qemu.split_first().context("there is no QEMU")?;
        let mut qemu = Command::new(program);
        qemu.args(arguments).args(hardware);
        qemu.args(["-nodefaults", "-no-user-config", "-no-reboot"]);
        qemu.args([
            "-display",
            "none",
            "-smp",
            &image.cpus.to_string(),
            "-m",
            &image.memory_mib.to_string(),
        ]);
        qemu.args(["-device", "virtio-serial-pci,max_ports=2"]);
        qemu.args([
            "-device",
            &format!("virtserialport,chardev=agent,name={PORT}"),
        ]);
        if image.terminal {
            qemu.args(["-chardev", "stdio,id=terminal,signal=off"]);
            qemu.args(["-device", "virtconsole,chardev=terminal"]);
        } else {
            qemu.stdin(Stdio::null()).stdout(Stdio::null());
        }
        qemu.args(&image.extra_arguments);
        let mut inherited = Vec::<OwnedFd>::new();
        for (option, file) in [("-kernel", &image.kernel), ("-initrd", &image.initramfs)] {
            let file = file.try_clone()?;
            qemu.args([option, &format!("/proc/self/fd/{}", file.as_raw_fd())]);
            inherited.push(file.into());
        }
        qemu.arg("-append").arg(&image.kernel_arguments);

        let mut connect = |id: &str| {
            let (ours, theirs) = UnixStream::pair()?;
            qemu.args([
                "-chardev",
                &format!("socket,id={id},fd={}", theirs.as_raw_fd()),
            ]);
            if id == "serial" {
                qemu.stderr(OwnedFd::from(theirs.try_clone()?));
            }
            inherited.push(theirs.into());
            anyhow::Ok(ours)
        };
        let sockets = [connect("agent")?, connect("control")?, connect("serial")?];
        qemu.args(["-qmp", "chardev:control", "-serial", "chardev:serial"]);
        if let Some((user, group)) = image.owner {
            qemu.uid(user).gid(group).current_dir("/");
        }

        // If this thread dies, kill QEMU, because a stuck QEMU would ignore SIGTERM. The exception
        // is a QEMU that has to restore the terminal.
        let signal = if image.terminal {
            Signal::TERM
        } else {
            Signal::KILL
        };
        // This closure runs after the change of user, which would clear the parent-death signal.
        let prepare = move || {
            inherited
                .iter()
                .try_for_each(|fd| fcntl_setfd(fd, FdFlags::empty()))?;
            Ok(set_parent_process_death_signal(Some(signal))?)
        };
        // SAFETY: The closure makes only system calls, and neither allocates nor takes a lock.
        unsafe { qemu.pre_exec(prepare) };
        Ok((Self(qemu.spawn().context("cannot start QEMU")?), sockets))
    }

    pub(crate) fn is_running(&mut self) -> bool {
        matches!(self.0.try_wait(), Ok(None))
    }

    /// Stops QEMU, first with SIGTERM so that it restores the terminal, and then with SIGKILL.
    /// Gives up after 90 seconds if QEMU is stuck in the kernel, which can happen while a GPU is
    /// reset.
    pub(crate) fn stop(&mut self) {
        for (signal, seconds) in [(Signal::TERM, 3), (Signal::KILL, 90)] {
            if self.is_running() {
                let _ = kill_process(Pid::from_child(&self.0), signal);
            }
            let start = Instant::now();
            while self.is_running() && start.elapsed() < Duration::from_secs(seconds) {
                thread::sleep(Duration::from_millis(2));
            }
        }
    }
}

impl Drop for Qemu {
    fn drop(&mut self) {
        self.stop();
    }
}
