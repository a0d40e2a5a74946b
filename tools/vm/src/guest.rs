// SPDX-License-Identifier: GPL-2.0

//! A running guest: its shell, its files and its log.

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

/// A running guest. It ends when this is dropped, or when the thread that booted it does.
pub struct Guest {
    qemu: Mutex<Qemu>,
    pub(crate) channel: Arc<Channel>,
    qmp: Mutex<Qmp>,
    log: Mutex<Log>,
    pub(crate) console: Console,
}

impl Guest {
    /// Starts `image` on the board that QEMU's arguments `hardware` describe, and does not wait.
    /// Its serial console is copied to the file `console`.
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

    /// Starts a guest, and waits until it has booted without a warning. It has no driver loaded.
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

    /// Waits for the agent of a kernel that the guest has started in place of its own.
    pub fn await_reboot(&self) -> Result<()> {
        self.channel.await_hello(BOOT_DEADLINE)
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

    /// Runs a shell line that must succeed and print JSON.
    pub fn json(&self, line: impl AsRef<str>) -> Result<Value> {
        let text = self.sh(&line)?;
        serde_json::from_str(&text).with_context(|| format!("`{}` printed {text}", line.as_ref()))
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

    /// The kernel's log since the last [`Self::take_transcript`].
    pub fn log(&self) -> Result<String> {
        let start = lock(&self.log).start;
        self.log_since(start)
    }

    /// Sends QEMU a command, such as `system_wakeup`.
    pub fn qmp(&self, command: &str, arguments: Value) -> Result<Value> {
        lock(&self.qmp).execute(command, arguments)
    }

    /// All that the serial console has shown: warnings and worse.
    pub fn console(&self) -> Result<String> {
        Ok(self.console.text())
    }

    /// The end of the console, if the guest has died.
    pub fn last_words(&self) -> Option<String> {
        (!lock(&self.qemu).is_running()).then(|| self.tail())
    }

    /// Pulls the plug. Whatever waits on the guest gets an error.
    pub fn stop(&self) {
        lock(&self.qemu).stop();
    }

    /// The commands and the kernel's log since the last call.
    pub fn take_transcript(&self) -> String {
        let commands = std::mem::take(&mut *lock(&self.channel.transcript));
        let mut log = lock(&self.log);
        let lines = log.since(log.start);
        log.start = log.end();
        format!("{commands}\nKernel log:\n{lines}")
    }

    /// Until [`Self::allow_no_warning`], lets pass kernel warnings whose first line holds `text`.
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

    /// The words at these offsets in BAR0 of the device at `address`. While a driver holds it,
    /// this needs `iomem=relaxed`.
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
