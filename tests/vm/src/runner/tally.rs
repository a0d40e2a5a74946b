// SPDX-License-Identifier: GPL-2.0

//! Prints, stores and counts the results of the tests.

use crate::ktap::Verdict;
use anyhow::Result;
use std::fs;
use std::path::PathBuf;
use std::process::ExitCode;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

/// Returns the path of the log file for the test `name`.
pub fn log_path(name: &str) -> PathBuf {
    let name = name.replace("::", ".").replace(['/', ' '], "_");
    crate::parts::checkout().join(format!("build/test/{name}.log"))
}

#[derive(Default)]
struct Counts {
    passed: usize,
    skipped: usize,
    failed: Vec<String>,
}

#[derive(Clone)]
pub struct Tally {
    start: Instant,
    counts: Arc<Mutex<Counts>>,
}

impl Tally {
    pub fn new() -> Self {
        if let Some(directory) = log_path("").parent() {
            let _ = fs::remove_dir_all(directory);
            let _ = fs::create_dir_all(directory);
        }
        Self {
            start: Instant::now(),
            counts: Arc::default(),
        }
    }

    /// Prints and counts a test's result. Unless `log` is empty, it is saved in the test's log
    /// file.
    pub fn record(&self, name: &str, time: Option<Duration>, verdict: &Verdict, log: &str) {
        let mut counts = self.counts.lock().unwrap();
        let time = time.map_or(String::new(), |time| format!("{:.1} s", time.as_secs_f32()));
        let path = log_path(name);
        let kept = !log.is_empty() && fs::write(&path, log).is_ok();
        match verdict {
            Verdict::Passed => {
                counts.passed += 1;
                println!("ok    {time:>8}  {name}");
            }
            Verdict::Skipped(why) => {
                counts.skipped += 1;
                println!("skip  {time:>8}  {name}: {why}");
            }
            Verdict::Failed(why) => {
                counts.failed.push(name.into());
                println!("FAIL  {time:>8}  {name}");
                why.lines().for_each(|line| println!("      | {line}"));
                if kept {
                    println!("      | see {}", path.display());
                }
            }
        }
    }

    pub fn record_result(
        &self,
        name: &str,
        time: Option<Duration>,
        result: &Result<()>,
        log: &str,
    ) {
        let verdict = match result {
            Ok(()) => Verdict::Passed,
            Err(error) => Verdict::Failed(format!("{error:#}")),
        };
        self.record(name, time, &verdict, log);
    }

    pub fn is_empty(&self) -> bool {
        let counts = self.counts.lock().unwrap();
        counts.passed + counts.skipped + counts.failed.len() == 0
    }

    pub fn conclude(&self) -> ExitCode {
        let counts = self.counts.lock().unwrap();
        println!();
        for name in &counts.failed {
            println!("failed: {name}");
        }
        println!(
            "took {} s; the logs are in build/test",
            self.start.elapsed().as_secs()
        );
        let (passed, failed, skipped) = (counts.passed, counts.failed.len(), counts.skipped);
        println!("{passed} passed, {failed} failed, {skipped} skipped");
        ExitCode::from(u8::from(failed > 0))
    }
}
