// SPDX-License-Identifier: GPL-2.0

//! QEMU's command line and process. It keeps to options that old versions of QEMU have too.

use crate::{interrupt, DEADLINE};
use anyhow::{ensure, Context, Result};
use nvgsp_host::file::private_folder;
use rustix::process::{kill_process, set_parent_process_death_signal, Pid, Signal};
use std::ffi::OsString;
use std::fs::{self, File};
use std::os::unix::net::{UnixListener, UnixStream};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::thread;
use std::time::{Duration, Instant};
use vm_agent::PORT;

/// For every guest's kernel. Only warnings go to the slow serial console, which is for when the
/// agent can tell no more.
pub const KERNEL_ARGUMENTS: &str =
    "loglevel=5 printk.devkmsg=on oops=panic panic=-1 rcupdate.rcu_cpu_stall_timeout=120";
/// For one on x86-64.
pub const X86_ARGUMENTS: &str = "console=ttyS0 no_timer_check tsc=reliable";
/// For Debian's kernel.
pub const STOCK_ARGUMENTS: &str = "log_buf_len=4M mitigations=off cryptomgr.notests";

/// A guest that is ready to boot, but for its board and its GPUs.
pub struct Image {
    /// QEMU's program, and what it needs to find its own files.
    pub qemu: Vec<OsString>,
    /// More for QEMU, after the board's own devices.
    pub extra_arguments: Vec<String>,
    pub kernel: PathBuf,
    /// What `uname -r` prints.
    pub release: String,
    pub kernel_arguments: String,
    pub initramfs: PathBuf,
    pub memory_mib: u64,
    /// Whether its `/dev/hvc0` is our terminal.
    pub terminal: bool,
}

/// A path as the value of one of QEMU's comma-separated options.
pub fn escaped(path: &Path) -> String {
    path.to_string_lossy().replace(',', ",,")
}

/// A running QEMU. It ends when this is dropped, or when the thread that started it does.
pub(crate) struct Qemu(Child);

impl Qemu {
    /// Starts a guest, and returns it with its agent's socket and its control socket.
    /// The serial console and QEMU's own messages go to `console`.
    pub(crate) fn start(
        image: &Image,
        hardware: &[String],
        console: &Path,
    ) -> Result<(Self, UnixStream, UnixStream)> {
        let (program, arguments) = image.qemu.split_first().context("there is no QEMU")?;
        let mut qemu = Command::new(program);
        qemu.args(arguments).args(hardware);
        qemu.args(["-nodefaults", "-no-user-config", "-no-reboot"]);
        qemu.args([
            "-display",
            "none",
            "-smp",
            "2",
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
        qemu.arg("-kernel").arg(&image.kernel);
        qemu.arg("-initrd").arg(&image.initramfs);
        qemu.arg("-append").arg(&image.kernel_arguments);

        let scratch = private_folder()?;
        fs::write(console, "")?;
        qemu.stderr(File::options().append(true).open(console)?);
        let serial = format!("file,id=serial,append=on,path={}", escaped(console));
        qemu.args(["-chardev", &serial, "-serial", "chardev:serial"]);

        let mut listen = |id: &str| {
            let path = scratch.path().join(id);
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
