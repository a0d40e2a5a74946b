// SPDX-License-Identifier: GPL-2.0

//! Runs the Cargo workspace's tests. Each test gets its own process, so that it has its own timing,
//! timeout and output.

use super::tally::{log_path, Tally};
use super::Filter;
use crate::ktap::Verdict;
use crate::parts;
use anyhow::{ensure, Context, Result};
use serde_json::Value;
use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::sync::atomic::{AtomicUsize, Ordering};
use std::thread;
use std::time::{Duration, Instant};

const DEADLINE: Duration = Duration::from_secs(600);

/// A test executable, with the directory and the environment that it needs.
struct Binary {
    name: String,
    path: PathBuf,
    package: PathBuf,
    firmware: PathBuf,
}

impl Binary {
    fn new(record: &Value, firmware: &Path) -> Option<Self> {
        Some(Self {
            name: record["target"]["name"].as_str()?.into(),
            path: record["executable"].as_str()?.into(),
            package: Path::new(record["manifest_path"].as_str()?)
                .parent()?
                .into(),
            firmware: firmware.into(),
        })
    }

    /// The Python tests of gspctl-openstack, which take the same arguments as Rust's.
    fn openstack(firmware: &Path) -> Self {
        let package = parts::checkout().join("openstack");
        Self {
            name: "openstack".into(),
            path: package.join("tests/run"),
            package,
            firmware: firmware.into(),
        }
    }

    fn command(&self) -> Command {
        let mut command = Command::new(&self.path);
        command.current_dir(&self.package).stdin(Stdio::null());
        command.env("CARGO_MANIFEST_DIR", &self.package);
        command.env("NVGSP_FIRMWARE", &self.firmware);
        command
    }

    fn tests(&self) -> Result<Vec<String>> {
        let output = self.command().arg("--list").output()?;
        ensure!(
            output.status.success(),
            "{} cannot list its tests",
            self.name
        );
        let list = String::from_utf8_lossy(&output.stdout);
        let names = list.lines().filter_map(|line| line.strip_suffix(": test"));
        Ok(names.map(String::from).collect())
    }

    fn run(&self, test: &str, log: &Path) -> Result<Verdict> {
        let file = File::create(log)?;
        let mut command = self.command();
        command.args(["--exact", test, "--nocapture"]);
        let mut child = command.stdout(file.try_clone()?).stderr(file).spawn()?;
        let start = Instant::now();
        while child.try_wait()?.is_none() && start.elapsed() < DEADLINE {
            thread::sleep(Duration::from_millis(2));
        }
        child.kill()?;
        let status = child.wait()?;

        let output = String::from_utf8_lossy(&fs::read(log)?).into_owned();
        let skip = output.lines().find_map(|line| line.split_once("SKIPPED: "));
        Ok(match skip {
            _ if !status.success() => Verdict::Failed(format!("{}\n{status}", output.trim())),
            Some((_, note)) => Verdict::Skipped(note.split_once(": ").map_or(note, |n| n.1).into()),
            None if output.contains("ok. 1 passed") => Verdict::Passed,
            None => Verdict::Skipped("it is marked #[ignore]".into()),
        })
    }
}

/// Runs the doctests, through Cargo, since they have no executable that could be run directly.
fn run_examples(tally: &Tally) -> Result<()> {
    let output = parts::cargo(&["test", "--workspace", "--doc"]).output()?;
    let [stdout, stderr] = [&output.stdout, &output.stderr].map(|s| String::from_utf8_lossy(s));
    let results = stdout
        .lines()
        .filter_map(|l| l.strip_prefix("test ")?.split_once(" ... "));
    for (name, result) in results {
        let verdict = match result {
            "ok" => Verdict::Passed,
            "ignored" => Verdict::Skipped("it is marked ignore".into()),
            _ => continue,
        };
        tally.record(&format!("host::doc::{name}"), None, &verdict, "");
    }
    if !output.status.success() {
        tally.record(
            "host::doc",
            None,
            &Verdict::Failed(format!("{stdout}{stderr}")),
            "",
        );
    }
    Ok(())
}

/// Runs the tests that `filter` selects, `workers` at a time, and returns their names.
pub fn run(filter: &Filter, workers: usize, tally: &Tally) -> Result<Vec<String>> {
    parts::make(&["build/bindings.rs"])?;
    let firmware = parts::firmware_dir(&parts::toolchain()?);
    let records = parts::cargo_executables(&["test", "--workspace", "--no-run"])?;
    let records = records.iter().filter(|r| r["profile"]["test"] == true);
    let binaries: Option<Vec<_>> = records.map(|r| Binary::new(r, &firmware)).collect();
    let mut binaries = binaries.context("cannot follow Cargo's output")?;
    parts::entry("openstack-tools")?;
    binaries.push(Binary::openstack(&firmware));
    let mut tests = Vec::new();
    for binary in &binaries {
        let named = |test| (format!("host::{}::{test}", binary.name), binary, test);
        tests.extend(binary.tests()?.into_iter().map(named));
    }
    tests.retain(|(name, ..)| filter.takes(name));

    let next = AtomicUsize::new(0);
    let work = || {
        while let Some((name, binary, test)) = tests.get(next.fetch_add(1, Ordering::Relaxed)) {
            let start = Instant::now();
            let verdict = binary.run(test, &log_path(name));
            let verdict = verdict.unwrap_or_else(|error| Verdict::Failed(format!("{error:#}")));
            tally.record(name, Some(start.elapsed()), &verdict, "");
        }
    };
    thread::scope(|scope| (0..workers).for_each(|_| drop(scope.spawn(work))));

    let mut names: Vec<_> = tests.into_iter().map(|(name, ..)| name).collect();
    if filter.takes("host::doc") {
        run_examples(tally)?;
        names.push("host::doc".into());
    }
    Ok(names)
}
