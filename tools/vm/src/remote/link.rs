// SPDX-License-Identifier: GPL-2.0

//! One guest with its GPUs, and why it has failed.

use super::Purpose;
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

/// A cause that comes from the guest is cut to this.
const LONGEST_CAUSE: usize = 400;

fn tame(text: &str) -> String {
    let mut text = printable(text.as_bytes());
    text.truncate(LONGEST_CAUSE);
    text
}

pub(super) struct Link {
    guest: Option<Guest>,
    channel: Option<Arc<Channel>>,
    /// The host's addresses, by slot.
    pub(super) gpus: Vec<Address>,
    timeout: Duration,
    pub(super) purpose: Purpose,
    /// When its time for work is up. It is set once the guest has booted.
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

    /// Ends the guest, and keeps the first cause, with what QEMU or the kernel said last.
    fn fail(&self, cause: &str) -> String {
        let explain = || {
            let last = self.guest.iter().flat_map(|guest| guest.console.tail(60));
            let last: Vec<_> = last.filter(|line| !line.contains("warning:")).collect();
            let panic = last.iter().find(|line| line.contains("Kernel panic"));
            // The kernel's lines begin with their time, and its last may be long past.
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

    /// All that the console has shown.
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

    /// Waits for the boot, and for nvgsp's probes.
    pub(super) fn load(&self) {
        if self.boot().is_ok() && self.ask(Kind::Run, b"insmod /modules/nvgsp.ko").is_err() {
            self.fail("nvgsp did not load in the guest");
        }
    }

    /// Lets each firmware write its records before vfio-pci resets the GPU.
    pub(super) fn unload(&self) {
        let line =
            "cd /sys/bus/pci/drivers/nvgsp; for gpu in 0*; do echo $gpu >unbind & done; wait";
        let _ = self.ask(Kind::Run, line.as_bytes());
    }

    /// A guest that does not answer has failed, and its GPUs are gone.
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

    /// The GPU's address in the guest.
    pub(super) fn address_of(&self, gpu: Address) -> Option<String> {
        Some(guest_address(self.gpus.iter().position(|&own| own == gpu)?))
    }

    /// The lines of the guest's log that name the GPU, or only its errors, with the host's address.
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
