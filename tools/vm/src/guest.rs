// SPDX-License-Identifier: GPL-2.0

//! A running VM, with access to its shell, its files and its kernel log.

use crate::channel::{Channel, Job, Limits, Output};
use crate::log::{Log, Mark};
use crate::qemu::{Image, Qemu};
use crate::{console::Console, lock, qmp::Qmp};
use anyhow::{bail, ensure, Context, Result};
use serde_json::Value;
use std::path::Path;
use std::sync::{Arc, Mutex};
use std::time::Duration;
use vm_agent::Kind;

const BOOT_DEADLINE: Duration = Duration::from_secs(600);

/// A running VM. QEMU is stopped when this value is dropped, or when the thread that booted it
/// ends.
pub struct Guest {
    qemu: Mutex<Qemu>,
    pub(crate) channel: Arc<Channel>,
    qmp: Mutex<Qmp>,
    log: Mutex<Log>,
    pub(crate) console: Console,
}

impl Guest {
    /// Starts `image` without waiting for it to boot. `hardware` is QEMU's arguments for the
    /// machine and its devices. The serial console is copied to the file `console`.
    pub(crate) fn start(
        image: &Image,
        hardware: &[String],
        console: Option<&Path>,
        limits: Limits,
    ) -> Result<Self> {
        let (qemu, [agent, control, serial]) = Qemu::start(image, hardware)?;
        Ok(Self {
            qemu: Mutex::new(qemu),
            channel: Channel::new(agent, limits)?,
            qmp: Mutex::new(Qmp::new(control)?),
            log: Mutex::default(),
            console: Console::follow(serial, console)?,
        })
    }

    /// Starts a VM and waits until it has booted. Fails if its kernel logs a warning. No GPU driver
    /// is loaded yet.
    pub fn boot(
        image: &Image,
        hardware: &[String],
        console: &Path,
        deadline: Option<Duration>,
        limits: Limits,
    ) -> Result<Self> {
        let guest = Self::start(image, hardware, Some(console), limits)?;
        let booted = guest.channel.await_hello(deadline.unwrap_or(BOOT_DEADLINE));
        booted.with_context(|| guest.tail())?;
        guest.check_log().context("while the guest booted")?;
        guest.take_transcript();
        Ok(guest)
    }

    fn tail(&self) -> String {
        match self.console.tail(60).join("\n") {
            last if last.is_empty() => "the console is empty".into(),
            last => format!("the console ends with:\n{last}"),
        }
    }

    /// Waits for the agent to start again, after the VM has booted another kernel.
    pub fn await_reboot(&self) -> Result<()> {
        self.channel.await_hello(BOOT_DEADLINE)
    }

    /// Starts a shell command, and does not wait for it.
    pub fn spawn(&self, line: impl AsRef<str>) -> Result<Job> {
        let line = line.as_ref();
        self.channel.request(Kind::Run, line, line.as_bytes())
    }

    /// Runs a shell command and returns its result. A non-zero exit status is not an error.
    pub fn run(&self, line: impl AsRef<str>) -> Result<Output> {
        self.spawn(line)?.wait()
    }

    /// Runs a shell command that must succeed, and returns its output without the final newline.
    pub fn sh(&self, line: impl AsRef<str>) -> Result<String> {
        let output = self.run(&line)?;
        ensure!(output.status == 0, "`{}` failed: {output}", line.as_ref());
        Ok(output.stdout.trim_end_matches('\n').into())
    }

    /// Runs a shell command that must succeed, and parses its output as JSON.
    pub fn json(&self, line: impl AsRef<str>) -> Result<Value> {
        let text = self.sh(&line)?;
        serde_json::from_str(&text).with_context(|| format!("`{}` printed {text}", line.as_ref()))
    }

    /// Writes a file in the VM.
    pub fn put(&self, path: &str, content: impl AsRef<[u8]>) -> Result<()> {
        let data = [path.as_bytes(), b"\0", content.as_ref()].concat();
        let title = format!("put {path}");
        self.channel.request(Kind::Put, &title, &data)?.bytes()?;
        Ok(())
    }

    /// Reads a file in the VM.
    pub fn get(&self, path: &str) -> Result<Vec<u8>> {
        let title = format!("get {path}");
        self.channel
            .request(Kind::Get, &title, path.as_bytes())?
            .bytes()
    }

    /// Reads a text file in the VM, without its final newline.
    pub fn read(&self, path: impl AsRef<str>) -> Result<String> {
        let content = self.get(path.as_ref())?;
        Ok(String::from_utf8_lossy(&content)
            .trim_end_matches('\n')
            .into())
    }

    /// Fetches new kernel log lines from the VM, and returns a mark for the current end of the log.
    pub fn mark(&self) -> Result<Mark> {
        let mut log = lock(&self.log);
        let records = self
            .channel
            .request(Kind::Log, "read the log", &[])?
            .bytes()?;
        log.extend(&String::from_utf8_lossy(&records));
        Ok(log.end())
    }

    /// Returns the kernel log since `mark`.
    pub fn log_since(&self, mark: Mark) -> Result<String> {
        self.mark()?;
        Ok(lock(&self.log).since(mark))
    }

    /// Returns the kernel log lines since `mark` whose level is `KERN_ERR` or worse.
    pub fn errors_since(&self, mark: Mark) -> Result<Vec<String>> {
        self.mark()?;
        Ok(lock(&self.log).errors_since(mark))
    }

    /// Returns the kernel log since the last [`Self::take_transcript`].
    pub fn log(&self) -> Result<String> {
        let start = lock(&self.log).start;
        self.log_since(start)
    }

    /// Sends QEMU a command, such as `system_wakeup`.
    pub fn qmp(&self, command: &str, arguments: Value) -> Result<Value> {
        lock(&self.qmp).execute(command, arguments)
    }

    /// Returns the output of the serial console, which shows only kernel warnings and worse.
    pub fn console(&self) -> Result<String> {
        Ok(self.console.text())
    }

    /// Returns the last lines of the console if QEMU has exited, and otherwise `None`.
    pub fn last_words(&self) -> Option<String> {
        (!lock(&self.qemu).is_running()).then(|| self.tail())
    }

    /// Stops QEMU without shutting the VM down. Every pending request fails.
    pub fn stop(&self) {
        lock(&self.qemu).stop();
    }

    /// Returns the commands that were run and the kernel log, both since the previous call.
    pub fn take_transcript(&self) -> String {
        let commands = std::mem::take(&mut *lock(&self.channel.transcript));
        let mut log = lock(&self.log);
        let lines = log.since(log.start);
        log.start = log.end();
        format!("{commands}\nKernel log:\n{lines}")
    }

    /// Makes [`Self::check_log`] ignore kernel warnings whose first line contains `text`, until
    /// [`Self::allow_no_warning`] is called.
    pub fn allow_warning(&self, text: &str) {
        lock(&self.log).allowed.push(text.into());
    }

    /// Undoes [`Self::allow_warning`].
    pub fn allow_no_warning(&self) {
        lock(&self.log).allowed.clear();
    }

    /// Fails if the kernel has warned since the last call.
    pub fn check_log(&self) -> Result<()> {
        self.mark()?;
        match lock(&self.log).take_warning() {
            Some(report) => bail!("the kernel warned:\n{}", report.trim_end()),
            None => Ok(()),
        }
    }

    /// Reads the 32-bit registers at `offsets` in BAR0 of the device at `address`. If a driver is
    /// bound to the device, the VM's kernel needs `iomem=relaxed`.
    pub fn registers(&self, address: &str, offsets: &[u32]) -> Result<Vec<u32>> {
        let list: Vec<_> = offsets.iter().map(u32::to_string).collect();
        let list = list.join(" ");
        let output = self.run(format!("vm-agent /sys/bus/pci/devices/{address} {list}"))?;
        let words = output.stdout.split_whitespace().map(str::parse);
        let words: Vec<u32> = words.collect::<Result<_, _>>()?;
        let whole = output.status == 0 && words.len() == offsets.len();
        ensure!(whole, "cannot read the registers of {address}: {output}");
        Ok(words)
    }
}
