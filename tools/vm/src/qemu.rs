// SPDX-License-Identifier: GPL-2.0

//! QEMU's command line and process. It keeps to options that old versions of QEMU have too.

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

/// For every guest's kernel. Only warnings go to the slow serial console, which is for when the
/// agent can tell no more.
pub const KERNEL_ARGUMENTS: &str =
    "loglevel=5 printk.devkmsg=on oops=panic panic=-1 rcupdate.rcu_cpu_stall_timeout=120";
/// For Debian's kernel.
pub const STOCK_ARGUMENTS: &str = "log_buf_len=4M mitigations=off cryptomgr.notests";

/// For a guest on x86-64. On a busy host an emulated one would mistake its clock's rate.
pub fn x86_arguments() -> String {
    let rate = clock::tsc_khz().map(|khz| format!(" tsc_early_khz={khz}"));
    format!(
        "console=ttyS0 no_timer_check tsc=reliable{}",
        rate.unwrap_or_default()
    )
}

/// For a guest with the host's GPUs. Two that share one of the host's would spin on each other.
pub fn cpus() -> usize {
    thread::available_parallelism().map_or(2, |count| count.get().min(2))
}

/// A file in memory, which any user can open by its descriptor and nobody can leave behind.
pub fn memory_file() -> Result<File> {
    Ok(memfd_create("nvgsp", MemfdFlags::CLOEXEC)?.into())
}

/// A guest that is ready to boot, but for its board and its GPUs.
pub struct Image {
    /// QEMU's program, and what it needs to find its own files.
    pub qemu: Vec<OsString>,
    /// More for QEMU, after the board's own devices.
    pub extra_arguments: Vec<String>,
    pub kernel: File,
    /// What `uname -r` prints.
    pub release: String,
    pub kernel_arguments: String,
    pub initramfs: File,
    pub cpus: usize,
    pub memory_mib: u64,
    /// Whether its `/dev/hvc0` is our terminal.
    pub terminal: bool,
    /// The user and the group that QEMU runs as, if not ours.
    pub owner: Option<(u32, u32)>,
}

/// A path as the value of one of QEMU's comma-separated options.
pub fn escaped(path: &Path) -> String {
    path.to_string_lossy().replace(',', ",,")
}

/// A running QEMU. It ends when this is dropped, or when the thread that started it does.
pub(crate) struct Qemu(Child);

impl Qemu {
    /// Starts a guest, and returns it with the sockets of its agent, of its control protocol, and
    /// of its serial console and QEMU's own messages. QEMU needs no path of ours.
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

        // Only a QEMU that has a terminal to restore is asked, since a stuck one would not listen.
        let signal = if image.terminal {
            Signal::TERM
        } else {
            Signal::KILL
        };
        // This runs after the change of user, which would clear the signal.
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

    /// Ends it: gently at first, so that it restores the terminal. It gives up on one that is stuck
    /// in the kernel, as it can be in a GPU's reset.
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
