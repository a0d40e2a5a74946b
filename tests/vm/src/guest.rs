// SPDX-License-Identifier: GPL-2.0

//! A running guest: its shell, its files and its log.

use crate::channel::Channel;
use crate::gpu::Slots;
use crate::log::Log;
use crate::qemu::{self, Qemu, Scratch};
use crate::qmp::Qmp;
use crate::{lock, Gpu, Job, Mark, Output, Parts};
use anyhow::{ensure, Context, Result};
use gpu_model::Config;
use serde_json::Value;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};
use std::{fs, thread};
use vm_agent::Kind;

/// How long any one step may take. It tells a hang from a busy host, and measures nothing.
pub const DEADLINE: Duration = Duration::from_secs(180);
const BOOT_DEADLINE: Duration = Duration::from_secs(600);
const MIN_POLL: Duration = Duration::from_millis(30);
const MAX_POLL: Duration = Duration::from_millis(500);

/// Looks at `done` until it holds, and fails at the [`DEADLINE`].
pub fn wait_for(what: &str, mut done: impl FnMut() -> Result<bool>) -> Result<()> {
    let start = Instant::now();
    while !done()? {
        ensure!(start.elapsed() < DEADLINE, "waited in vain for {what}");
        // Asking a guest takes processor time from what is awaited, so a long wait asks seldom.
        thread::sleep((start.elapsed() / 8).clamp(MIN_POLL, MAX_POLL));
    }
    Ok(())
}

/// A running guest. It ends when this is dropped, or when the thread that booted it does.
pub struct Guest {
    /// What it is made of.
    pub parts: Parts,
    // Fields drop in this order: QEMU must go before the models that serve it.
    qemu: Mutex<Qemu>,
    pub(crate) slots: Mutex<Slots>,
    pub(crate) channel: Arc<Channel>,
    qmp: Mutex<Qmp>,
    pub(crate) log: Mutex<Log>,
    pub(crate) deferred: Mutex<Vec<String>>,
    pub(crate) allowed_complaints: Mutex<Vec<String>>,
    console: PathBuf,
    pub(crate) scratch: Scratch,
}

fn tail(console: &Path) -> String {
    let text = fs::read(console).unwrap_or_default();
    let text = String::from_utf8_lossy(&text);
    let lines: Vec<_> = text.lines().collect();
    let last = lines[lines.len().saturating_sub(60)..].join("\n");
    match last.is_empty() {
        true => format!("{} is empty", console.display()),
        false => format!("{} ends with:\n{last}", console.display()),
    }
}

impl Guest {
    /// Boots a guest with these GPUs in its first slots, and no driver loaded.
    /// Its serial console goes to the file `console`.
    pub fn boot(parts: &Parts, configs: &[Config], console: &Path) -> Result<Self> {
        let scratch = Scratch::new()?;
        let (mut gpus, mut devices) = (Vec::new(), Vec::new());
        for (slot, config) in configs.iter().enumerate() {
            let (gpu, device) = Gpu::start(config.clone(), parts.machine.arch, slot, &scratch)?;
            devices.extend(gpu.audio_device());
            gpus.push(gpu);
            devices.push(device);
        }
        fs::create_dir_all(console.parent().context("the console needs a file")?)?;

        let start = || {
            let (qemu, agent, control) = Qemu::start(parts, &devices, &scratch, console)?;
            let (channel, qmp) = (Channel::new(agent)?, Qmp::new(control)?);
            // QEMU has read it by now, and it is large.
            let _ = fs::remove_file(scratch.join("initramfs"));
            let passthrough = parts.machine.passthrough.as_ref();
            let deadline = passthrough.and_then(|gpu| gpu.boot_deadline);
            channel.await_hello(deadline.unwrap_or(BOOT_DEADLINE))?;
            anyhow::Ok((qemu, channel, qmp))
        };
        let (qemu, channel, qmp) = start().with_context(|| tail(console))?;
        let guest = Self {
            parts: parts.clone(),
            qemu: Mutex::new(qemu),
            slots: Mutex::new(Slots::new(parts.machine.slots, gpus)),
            channel,
            qmp: Mutex::new(qmp),
            log: Mutex::default(),
            deferred: Mutex::default(),
            allowed_complaints: Mutex::default(),
            console: console.into(),
            scratch,
        };
        guest.check_log().context("while the guest booted")?;
        guest.take_transcript();
        Ok(guest)
    }

    /// Starts a shell line, and leaves it running.
    pub fn spawn(&self, line: impl AsRef<str>) -> Result<Job> {
        let line = line.as_ref();
        self.channel.request(Kind::Run, line, line.as_bytes())
    }

    /// Runs a shell line, whatever its status.
    pub fn run(&self, line: impl AsRef<str>) -> Result<Output> {
        self.spawn(line)?.wait()
    }

    /// Runs a shell line that must succeed, and returns its output without the final newline.
    pub fn sh(&self, line: impl AsRef<str>) -> Result<String> {
        let output = self.run(&line)?;
        ensure!(output.status == 0, "`{}` failed: {output}", line.as_ref());
        Ok(output.stdout.trim_end_matches('\n').into())
    }

    /// Runs a shell line that must fail.
    pub fn fails(&self, line: impl AsRef<str>) -> Result<Output> {
        let output = self.run(&line)?;
        let line = line.as_ref();
        ensure!(output.status != 0, "`{line}` should have failed: {output}");
        Ok(output)
    }

    /// Runs a shell line that must succeed and print JSON.
    pub fn json(&self, line: impl AsRef<str>) -> Result<Value> {
        let text = self.sh(&line)?;
        serde_json::from_str(&text).with_context(|| format!("`{}` printed {text}", line.as_ref()))
    }

    /// Repeats a shell line until it succeeds.
    pub fn wait_until(&self, line: impl AsRef<str>) -> Result<()> {
        let line = line.as_ref();
        self.sh(format!(
            "until {line}; do read -t 0.1 _ <>/run/idle || :; done"
        ))?;
        Ok(())
    }

    /// Has a shell line run after the scenario, to leave the guest as it was found.
    pub fn defer(&self, line: impl Into<String>) {
        lock(&self.deferred).push(line.into());
    }

    /// Writes a file in the guest.
    pub fn put(&self, path: &str, content: impl AsRef<[u8]>) -> Result<()> {
        let data = [path.as_bytes(), b"\0", content.as_ref()].concat();
        let title = format!("put {path}");
        self.channel.request(Kind::Put, &title, &data)?.bytes()?;
        Ok(())
    }

    /// Reads a file in the guest.
    pub fn get(&self, path: &str) -> Result<Vec<u8>> {
        let title = format!("get {path}");
        self.channel
            .request(Kind::Get, &title, path.as_bytes())?
            .bytes()
    }

    /// Reads a text file in the guest, without its final newline.
    pub fn read(&self, path: impl AsRef<str>) -> Result<String> {
        let content = self.get(path.as_ref())?;
        Ok(String::from_utf8_lossy(&content)
            .trim_end_matches('\n')
            .into())
    }

    /// Moves a file of `/lib/firmware` away until the scenario ends, and returns where it went.
    /// The scenario may put something else in its place.
    pub fn hide_firmware(&self, name: &str) -> Result<String> {
        let path = format!("/lib/firmware/{name}");
        self.sh(format!("mv {path} {path}.hidden"))?;
        self.defer(format!("mv -f {path}.hidden {path}"));
        Ok(format!("{path}.hidden"))
    }

    /// The present end of the kernel's log.
    pub fn mark(&self) -> Result<Mark> {
        let mut log = lock(&self.log);
        let records = self
            .channel
            .request(Kind::Log, "read the log", &[])?
            .bytes()?;
        log.extend(&String::from_utf8_lossy(&records));
        Ok(log.end())
    }

    /// The kernel's log since a mark.
    pub fn log_since(&self, mark: Mark) -> Result<String> {
        self.mark()?;
        Ok(lock(&self.log).since(mark))
    }

    /// The lines since a mark that have the level of an error, or worse.
    pub fn errors_since(&self, mark: Mark) -> Result<Vec<String>> {
        self.mark()?;
        Ok(lock(&self.log).errors_since(mark))
    }

    /// The kernel's log since the scenario began.
    pub fn log(&self) -> Result<String> {
        let start = lock(&self.log).start;
        self.log_since(start)
    }

    /// The first line of the scenario's log that holds `text`. There must be one already.
    pub fn logged(&self, text: &str) -> Result<String> {
        let log = self.log()?;
        let line = log.lines().find(|line| line.contains(text));
        Ok(line
            .with_context(|| format!("the log lacks {text:?}"))?
            .into())
    }

    /// Like [`Self::logged`], but waits for the line.
    pub fn wait_for_log(&self, text: &str) -> Result<String> {
        wait_for(&format!("{text:?} in the log"), || {
            Ok(self.log()?.contains(text))
        })?;
        self.logged(text)
    }

    /// Sends QEMU a command, such as `system_wakeup`.
    pub fn qmp(&self, command: &str, arguments: Value) -> Result<Value> {
        lock(&self.qmp).execute(command, arguments)
    }

    /// Suspends to RAM, with every device in D3, and turns back just short of the platform's sleep,
    /// after which QEMU could unplug nothing. What other jobs print meanwhile may be lost.
    pub fn suspend(&self) -> Result<()> {
        let asleep = self.sleep(
            "echo 0 >/sys/module/suspend/parameters/pm_test_delay &&
             echo deep >mem_sleep && echo platform >pm_test && echo mem >state",
        )?;
        let woken = asleep.wait()?;
        ensure!(woken.status == 0, "the suspend failed: {woken}");
        Ok(())
    }

    /// Starts a shell line, in `/sys/power`, that puts the guest to sleep.
    pub fn sleep(&self, line: &str) -> Result<Job> {
        // Linux 7.3 wakes with the agent's port disconnected: it asks QEMU about the port before it
        // has a buffer for the answer.
        self.spawn(format!(
            "cd /sys/power && {line} &&
             cd /sys/bus/virtio/drivers/virtio_console && port=$(echo virtio*) &&
             echo $port >unbind && echo $port >bind"
        ))
    }

    /// Has the guest kexec into a new instance of its kernel, with the same files. The GPUs are
    /// not reset. What the old kernel says while it shuts down is only on the [`Self::console`].
    pub fn kexec(&self) -> Result<()> {
        self.put("/run/kernel", fs::read(&self.parts.kernel)?)?;
        self.sh(format!(
            "cd / && find . -xdev ! -path './run/*' | cpio -o -H newc >/run/initramfs &&
             kexec -c -l /run/kernel --initrd=/run/initramfs --append='{}'",
            qemu::kernel_arguments(&self.parts.machine)
        ))?;
        self.check_log()?;
        let _reboot = self.spawn("kexec -e")?;
        self.channel.await_hello(BOOT_DEADLINE)
    }

    /// All that the serial console has shown: warnings and worse.
    pub fn console(&self) -> Result<String> {
        Ok(String::from_utf8_lossy(&fs::read(&self.console)?).into())
    }

    /// The end of the console, if the guest has died.
    pub fn last_words(&self) -> Option<String> {
        (!lock(&self.qemu).is_running()).then(|| tail(&self.console))
    }

    /// Pulls the plug. Whatever waits on the guest gets an error.
    pub fn stop(&self) {
        lock(&self.qemu).stop();
    }

    /// The commands and the kernel's log since the last call, which is where a scenario begins.
    pub fn take_transcript(&self) -> String {
        let commands = std::mem::take(&mut *lock(&self.channel.transcript));
        let mut log = lock(&self.log);
        let lines = log.since(log.start);
        log.start = log.end();
        format!("{commands}\nKernel log:\n{lines}")
    }
}
