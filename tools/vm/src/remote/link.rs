// SPDX-License-Identifier: GPL-2.0

//! The connection to one helper VM, with its GPUs and the reason for its failure, if any.

use super::purpose::Purpose;
use crate::channel::Channel;
use crate::{lock, log::Log, passthrough::guest_address, Guest};
use anyhow::Result;
use nvgsp::bytes::{lines, printable};
use nvgsp::Address;
use rustix::io::Errno;
use std::io;
use std::sync::{Arc, Mutex, OnceLock};
use std::time::{Duration, Instant};
use vm_agent::Kind;

/// The length to which an error message from the helper VM is truncated.
const LONGEST_CAUSE: usize = 400;

fn tame(text: &str) -> String {
    let mut text = printable(text.as_bytes());
    text.truncate(LONGEST_CAUSE);
    text
}

pub(super) struct Link {
    guest: Option<Guest>,
    channel: Option<Arc<Channel>>,
    /// The host's PCI addresses of the VM's GPUs, in the order of the VM's slots.
    pub(super) gpus: Vec<Address>,
    timeout: Duration,
    pub(super) purpose: Purpose,
    /// The deadline for the VM's work. It is set once the VM has booted.
    deadline: OnceLock<Instant>,
    failure: OnceLock<String>,
    log: Mutex<Log>,
}

impl Link {
    pub(super) fn new(guest: Result<Guest>, gpus: &[Address], timeout: Duration) -> Self {
        let channel = guest.as_ref().map(|guest| guest.channel.clone());
        let mut link = Self::over(channel.map_err(|error| format!("{error:#}")), gpus, timeout);
        link.guest = guest.ok();
        link
    }

    pub(super) fn over(
        channel: Result<Arc<Channel>, String>,
        gpus: &[Address],
        timeout: Duration,
    ) -> Self {
        Self {
            guest: None,
            failure: channel
                .clone()
                .err()
                .map_or_else(OnceLock::new, OnceLock::from),
            channel: channel.ok(),
            gpus: gpus.into(),
            timeout,
            purpose: Purpose::Manage,
            deadline: OnceLock::new(),
            log: Mutex::default(),
        }
    }

    pub(super) fn with_purpose(self, purpose: Purpose) -> Self {
        Self { purpose, ..self }
    }

    fn time_for_work(&self) -> Duration {
        self.timeout * self.purpose.timeouts()
    }

    pub(super) fn failure(&self) -> Option<String> {
        self.failure.get().cloned()
    }

    pub(super) fn has_booted(&self) -> bool {
        self.deadline.get().is_some()
    }

    /// Stops the VM and returns the reason for its failure. Only the first `cause` is kept,
    /// together with the kernel's panic message or QEMU's last message.
    fn fail(&self, cause: &str) -> String {
        let explain = || {
            let last = self.guest.iter().flat_map(|guest| guest.console.tail(60));
            let last: Vec<_> = last.filter(|line| !line.contains("warning:")).collect();
            let panic = last.iter().find(|line| line.contains("Kernel panic"));
            // Skip the kernel's lines, which start with a timestamp. Its last line may be
            // unrelated.
            let qemu = last
                .iter()
                .rfind(|line| !line.is_empty() && !line.starts_with('['));
            let words = panic.or(qemu).map(|line| format!(" ({})", tame(line)));
            self.stop();
            tame(cause) + &words.unwrap_or_default()
        };
        self.failure.get_or_init(explain).clone()
    }

    pub(super) fn stop(&self) {
        self.guest.iter().for_each(Guest::stop);
    }

    /// Returns everything that the VM's console has shown.
    pub(super) fn console(&self) -> String {
        self.guest
            .iter()
            .map(|guest| guest.console.text())
            .collect()
    }

    pub(super) fn boot(&self) -> Result<(), String> {
        let channel = self.channel.as_ref().ok_or_else(|| self.fail(""))?;
        let booted = channel.await_hello(self.timeout * 3);
        booted.map_err(|error| self.fail(&error.to_string()))?;
        self.deadline
            .get_or_init(|| Instant::now() + self.time_for_work());
        Ok(())
    }

    /// Waits for the VM to boot, loads nvgsp in it, and waits for the probes.
    pub(super) fn load(&self) {
        if self.boot().is_ok() && self.ask(Kind::Run, b"insmod /modules/nvgsp.ko").is_err() {
            self.fail("nvgsp did not load in the guest");
        }
    }

    /// Unbinds nvgsp from every GPU, so that each firmware can save its records before vfio-pci
    /// resets the GPU.
    pub(super) fn unload(&self) {
        let line =
            "cd /sys/bus/pci/drivers/nvgsp; for gpu in 0*; do echo $gpu >unbind & done; wait";
        let _ = self.ask(Kind::Run, line.as_bytes());
    }

    /// Sends a request to the VM and returns its answer. If the VM does not answer, it is stopped,
    /// and this request and all later ones fail with `ENODEV`.
    pub(super) fn ask(&self, kind: Kind, data: &[u8]) -> io::Result<Vec<u8>> {
        let (Some(channel), Some(deadline), None) =
            (&self.channel, self.deadline.get(), self.failure.get())
        else {
            return Err(Errno::NODEV.into());
        };
        let left = deadline.saturating_duration_since(Instant::now());
        let answer = channel
            .request(kind, "", data)
            .and_then(|job| job.result(left));
        answer.unwrap_or_else(|_| {
            let overdue = format!(
                "the guest had not finished after {:?}",
                self.time_for_work()
            );
            let late = (Instant::now() >= *deadline).then_some(overdue);
            self.fail(&channel.end().or(late).unwrap_or("the guest died".into()));
            Err(Errno::NODEV.into())
        })
    }

    /// Returns the GPU's PCI address inside the VM.
    pub(super) fn address_of(&self, gpu: Address) -> Option<String> {
        Some(guest_address(self.gpus.iter().position(|&own| own == gpu)?))
    }

    /// Returns the lines of the VM's kernel log that name the GPU, or only the errors among them.
    /// The VM's address for the GPU is replaced by the host's.
    pub(super) fn log(&self, gpu: Address, only_errors: bool) -> Vec<String> {
        let mut log = lock(&self.log);
        log.extend(&String::from_utf8_lossy(
            &self.ask(Kind::Log, &[]).unwrap_or_default(),
        ));
        let text = match only_errors {
            true => log.errors_since(log.start).join("\n"),
            false => log.since(log.start),
        };
        let address = self.address_of(gpu).unwrap_or_default();
        let own = lines(text.as_bytes())
            .into_iter()
            .filter(|line| line.contains(&address));
        own.map(|line| tame(&line.replace(&address, &gpu.to_string())))
            .collect()
    }
}
