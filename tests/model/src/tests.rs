// SPDX-License-Identifier: GPL-2.0

//! Tests of the model, which use a small driver that can be told to make mistakes.

mod boot;
mod boot_checks;
mod crash;
mod events;
mod faults;
mod host;
mod loader;
mod optional_steps;
mod overwrite;
mod power;
mod real_boards;
mod replay;
mod ring;
mod vram;

use std::{
    env,
    io::{self, Write},
    path::{Path, PathBuf},
    thread,
};

use crate::{Chip, Config};

/// Prints that the running test is skipped, bypassing the test harness's capture of output.
fn skip<T>(reason: &str) -> Option<T> {
    let line = format!(
        "\nSKIPPED: {}: {reason}\n",
        thread::current().name().unwrap_or("test")
    );
    io::stdout().write_all(line.as_bytes()).unwrap();
    None
}

fn config(chip: &str) -> Option<Config> {
    let chip: Chip = chip.parse().unwrap();
    match env::var_os("NVGSP_FIRMWARE") {
        Some(directory) => Some(Config::new(chip, directory)),
        None => skip("NVGSP_FIRMWARE does not name the firmware directory"),
    }
}

fn corpus(file: &str) -> Option<PathBuf> {
    let beside = Path::new(env!("CARGO_MANIFEST_DIR")).join("../../../shared");
    let path = env::var_os("CORPUS")
        .map_or(beside, PathBuf::from)
        .join(file);
    path.exists()
        .then_some(path)
        .or_else(|| skip(&format!("the corpus has no {file}")))
}
