// SPDX-License-Identifier: GPL-2.0

//! The checks that follow every scenario, and those that only the debug kernel offers.

use crate::ktap::{self, Verdict};
use crate::{lock, Guest};
use anyhow::{ensure, Result};

const KMEMLEAK: &str = "/sys/kernel/debug/kmemleak";
const KUNIT: &str = "/sys/kernel/debug/kunit";

impl Guest {
    /// Lets the current scenario pass even if a GPU model makes a complaint that contains `text`.
    pub fn allow_complaint(&self, text: &str) {
        lock(&self.allowed_complaints).push(text.into());
    }

    /// Fails if a GPU model has made a complaint since the last call, unless the scenario allows
    /// it. A complaint is the model's report that the driver did something wrong.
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
        // kmemleak reports an object only when it is five seconds old and two scans have found no
        // pointer to it. Any signal silently ends a scan, so the first scan runs in a subshell,
        // which has no child that could send it SIGCHLD.
        let leaks = self.sh(format!(
            "sleep 5 & (echo scan >{KMEMLEAK}) && wait && echo scan >{KMEMLEAK} &&
             cat {KMEMLEAK} && echo clear >{KMEMLEAK}"
        ))?;
        ensure!(leaks.is_empty(), "kmemleak found leaks:\n{leaks}");
        Ok(())
    }

    /// Cleans up after a scenario: runs the deferred commands, unloads the drivers and unplugs the
    /// GPUs. Fails if the kernel has warned or a model has complained. If it succeeds, the guest
    /// can run another scenario.
    pub fn finish(&self) -> Result<()> {
        let cleaned_up = self.clean_up();
        // Report a complaint or a warning first, as it is the likely cause of any other error.
        let checked = self.check_models().and(self.check_log());
        self.forget_gpus();
        lock(&self.allowed_complaints).clear();
        self.allow_no_warning();
        checked.and(cleaned_up)
    }

    fn clean_up(&self) -> Result<()> {
        let deferred = std::mem::take(&mut *lock(&self.deferred));
        for line in deferred.iter().rev() {
            self.sh(line)?;
        }
        self.unload_all()?;
        // Delete crash dumps: a device can have only one, and a dump keeps its device alive.
        self.sh("for dump in /sys/class/devcoredump/devcd*/data; do
                [ ! -e $dump ] || echo 1 >$dump
            done 2>/dev/null
            rm -rf /tmp/* /etc/gspctl /var/lib/gspctl /run/gspctl/*.lost")?;
        self.unplug_all()
    }

    /// Returns the names of the KUnit suites in the loaded modules. The guest's kernel does not run
    /// them when a module loads; [`Self::run_kunit_suite`] does.
    pub fn kunit_suites(&self) -> Result<Vec<String>> {
        let suites = self.sh(format!("ls {KUNIT}"))?;
        Ok(suites.lines().map(String::from).collect())
    }

    /// Runs a KUnit suite, and returns the name and the result of each test case.
    pub fn run_kunit_suite(&self, suite: &str) -> Result<Vec<(String, Verdict)>> {
        ktap::parse(&self.sh(format!("cd {KUNIT}/{suite} && echo 1 >run && cat results"))?)
    }
}
