// SPDX-License-Identifier: GPL-2.0

//! The checks that follow every scenario, and those that only the debug kernel offers.

use crate::ktap::{self, Verdict};
use crate::{lock, Guest};
use anyhow::{ensure, Result};

const KMEMLEAK: &str = "/sys/kernel/debug/kmemleak";
const KUNIT: &str = "/sys/kernel/debug/kunit";

impl Guest {
    /// Lets this scenario provoke complaints of a model that hold `text`.
    pub fn allow_complaint(&self, text: &str) {
        lock(&self.allowed_complaints).push(text.into());
    }

    /// Fails if a model has complained since the last call.
    pub fn check_models(&self) -> Result<()> {
        let allowed = lock(&self.allowed_complaints).clone();
        let mut report = Vec::new();
        for gpu in self.gpus() {
            let complaints = gpu.model.take_complaints().into_iter();
            let unexpected = complaints.filter(|c| !allowed.iter().any(|text| c.contains(text)));
            report.extend(unexpected.map(|c| format!("the model of the {gpu} complains: {c}")));
        }
        ensure!(report.is_empty(), "{}", report.join("\n"));
        Ok(())
    }

    /// Fails if kmemleak finds memory that was lost since the last call. Debug kernel only.
    pub fn check_leaks(&self) -> Result<()> {
        // It reports an object only once that is five seconds old and two scans have missed it.
        // A signal ends a scan without a word, so the shell that scans must have no child.
        let leaks = self.sh(format!(
            "sleep 5 & (echo scan >{KMEMLEAK}) && wait && echo scan >{KMEMLEAK} &&
             cat {KMEMLEAK} && echo clear >{KMEMLEAK}"
        ))?;
        ensure!(leaks.is_empty(), "kmemleak found leaks:\n{leaks}");
        Ok(())
    }

    /// Ends a scenario: unloads the drivers, unplugs the GPUs, undoes what was deferred, and fails
    /// on any warning or complaint. After a success the guest is fit for another scenario.
    pub fn finish(&self) -> Result<()> {
        let tidied = self.tidy();
        // A complaint or a warning is the likely cause of whatever else went wrong.
        let checked = self.check_models().and(self.check_log());
        self.forget_gpus();
        lock(&self.allowed_complaints).clear();
        self.allow_no_warning();
        checked.and(tidied)
    }

    fn tidy(&self) -> Result<()> {
        let deferred = std::mem::take(&mut *lock(&self.deferred));
        for line in deferred.iter().rev() {
            self.sh(line)?;
        }
        self.unload_all()?;
        // A device has room for one dump, and a dump holds on to its device.
        self.sh("for dump in /sys/class/devcoredump/devcd*/data; do
                [ ! -e $dump ] || echo 1 >$dump
            done 2>/dev/null
            rm -rf /tmp/* /var/lib/gspctl /run/gspctl/*.lost")?;
        self.unplug_all()
    }

    /// The KUnit suites of the loaded modules. The guest is set not to run them at load.
    pub fn kunit_suites(&self) -> Result<Vec<String>> {
        let suites = self.sh(format!("ls {KUNIT}"))?;
        Ok(suites.lines().map(String::from).collect())
    }

    /// Runs a KUnit suite, and gives each case's name and verdict.
    pub fn run_kunit_suite(&self, suite: &str) -> Result<Vec<(String, Verdict)>> {
        ktap::parse(&self.sh(format!("cd {KUNIT}/{suite} && echo 1 >run && cat results"))?)
    }
}
