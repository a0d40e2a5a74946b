// SPDX-License-Identifier: GPL-2.0

//! Runs the operator's own test of a GPU, which the setting `test` names.

use crate::gate::{Gate, Locked};
use crate::ledger;
use nvgsp::Address;
use nvgsp_host::failure::{Failure, Result};
use nvgsp_host::vfio;
use std::fs::{DirBuilder, File};
use std::os::unix::fs::DirBuilderExt;
use std::os::unix::process::CommandExt;
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};
use std::{io, thread};

/// The folder for each GPU's last test output.
const LOGS: &str = "/var/lib/gspctl/tests";
/// Runs `$1`, and kills the process group once standard input is closed. The test's processes
/// therefore end at the time limit, and also if gspctl is killed.
const RUNNER: &str = r#"exec 3<&0 </dev/null; (read -r _ <&3; kill -KILL 0) & sh -c "$1" 3<&-"#;
const POLL: Duration = Duration::from_millis(20);
/// How long the test's QEMU may take to close the GPU after the test has ended.
const CLOSING_LIMIT: Duration = Duration::from_secs(30);

impl Gate<'_> {
    /// Gives the GPU to vfio-pci and runs `command`. Returns whether the GPU passed; a failure
    /// quarantines the GPU.
    pub(crate) fn test(&self, gpu: &Locked, command: &str, companions: &[Address]) -> Result<bool> {
        let (system, address, function) = (self.system, gpu.address, self.function(gpu.address));
        vfio::check_lendable(function, companions, false)?;
        ledger::update(system, |book| {
            let slot = book.slot_mut(address);
            (slot.proof, slot.testing) = (None, true);
        })?;
        let moves = vfio::lend(function, companions, &|_| ())?;
        let log = format!("{LOGS}/{address}.log");
        let outcome = self.run_test(address, command, &log);
        let start = Instant::now();
        while self.require_idle(address).is_err() && start.elapsed() < CLOSING_LIMIT {
            thread::sleep(POLL);
        }
        let failure =
            outcome.map_err(|error| Failure::io("run the test for", &system.path(&log), &error))?;
        let text = failure.map(|how| format!("the operator's test {how}; its output is in {log}"));
        ledger::update(system, |book| {
            book.slot_mut(address).testing = false;
            book.log(address, "test", None, text.as_deref().unwrap_or("passed"));
            let failed_test = &mut book.entry_at(address).failed_test;
            *failed_test = text.clone().or(failed_test.take());
        })?;
        // The GPU itself moves on from vfio-pci, and only the other functions go back.
        self.require_idle(address)?;
        let mut results = Ok(text.is_none());
        let others = moves.split_last().map_or(&[][..], |(_, others)| others);
        vfio::give_back(others, &mut |_, result| {
            results = result.and(results.clone())
        });
        results
    }

    /// Returns how the test failed, or `None` if it passed.
    fn run_test(&self, gpu: Address, command: &str, log: &str) -> io::Result<Option<String>> {
        let mut folder = DirBuilder::new();
        folder
            .recursive(true)
            .mode(0o700)
            .create(self.system.path(LOGS))?;
        let output = File::create(self.system.path(log))?;
        let mut child = Command::new("/bin/sh")
            .args(["-c", RUNNER, "sh", command])
            .env("GSPCTL_GPU", gpu.to_string())
            .stdin(Stdio::piped())
            .stdout(output.try_clone()?)
            .stderr(output)
            .process_group(0)
            .spawn()?;
        let (lifeline, start, limit) = (
            child.stdin.take(),
            Instant::now(),
            self.settings.test_timeout,
        );
        let mut status = child.try_wait()?;
        while status.is_none() && start.elapsed() < limit {
            thread::sleep(POLL);
            status = child.try_wait()?;
        }
        drop(lifeline);
        child.kill().and_then(|()| child.wait())?;
        Ok(match status {
            None => Some(format!("did not end within {} s", limit.as_secs())),
            Some(status) => (!status.success()).then(|| format!("failed with {status}")),
        })
    }
}
