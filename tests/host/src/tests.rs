// SPDX-License-Identifier: GPL-2.0

//! The tests, and what they share.

mod abi;
mod crashcat;
mod files;
mod layout;
mod mutations;
mod pages;
mod places;
mod policy;
mod real_files;
mod real_roms;
mod ring;
mod rom;
mod sequencer;
mod severity;

use proptest::{
    strategy::Strategy,
    test_runner::{Config, RngAlgorithm, TestRng, TestRunner},
};
use std::{
    env,
    io::{self, Write},
    path::{Path, PathBuf},
};

/// The path of `file` in the corpus. If it is absent, reports `test` as skipped.
pub(crate) fn corpus(test: &str, file: &str) -> Option<PathBuf> {
    let beside_checkout = || Path::new(env!("CARGO_MANIFEST_DIR")).join("../../../shared");
    let path = env::var_os("CORPUS")
        .map_or_else(beside_checkout, PathBuf::from)
        .join(file);
    if !path.exists() {
        skip(test, &format!("the corpus has no {file}"));
        return None;
    }
    Some(path)
}

/// Says that `test` did not run, in a line that the test harness does not capture.
pub(crate) fn skip(test: &str, reason: &str) {
    let line = format!("\nSKIPPED: {test}: {reason}\n");
    io::stdout().write_all(line.as_bytes()).unwrap();
}

/// Runs `check` on `cases` values of `strategy`, which are the same on every run.
pub(crate) fn for_all<S: Strategy>(cases: u32, strategy: S, check: impl Fn(S::Value)) {
    let config = Config {
        cases,
        failure_persistence: None,
        ..Config::default()
    };
    let rng = TestRng::deterministic_rng(RngAlgorithm::ChaCha);
    let result = TestRunner::new_with_rng(config, rng).run(&strategy, |value| {
        check(value);
        Ok(())
    });
    if let Err(failure) = result {
        panic!("{failure}");
    }
}

/// The text of the refusal that `result` must be.
#[track_caller]
fn refusal<T>(result: Result<T, impl ToString>) -> String {
    result.err().expect("the input was accepted").to_string()
}
