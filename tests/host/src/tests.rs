// SPDX-License-Identifier: GPL-2.0

//! The host tests of the driver's code, and their shared helper functions.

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

/// Returns the path of `file` in the folder of real dumps and captures (`CORPUS`). If the file is
/// missing, it reports `test` as skipped and returns `None`.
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

/// Reports that `test` was skipped. It writes to stdout directly, because Rust's test harness would
/// capture `println!`.
pub(crate) fn skip(test: &str, reason: &str) {
    let line = format!("\nSKIPPED: {test}: {reason}\n");
    io::stdout().write_all(line.as_bytes()).unwrap();
}

/// Runs `check` on `cases` random values from `strategy`. The values are the same on every run.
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

/// Returns the message of the error in `result`, and panics if `result` is `Ok`.
#[track_caller]
fn refusal<T>(result: Result<T, impl ToString>) -> String {
    result.err().expect("the input was accepted").to_string()
}
