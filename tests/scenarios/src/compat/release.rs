// SPDX-License-Identifier: GPL-2.0

//! The releases, their fixtures, and whose programs are being observed.

use anyhow::{ensure, Context, Result};
use std::path::{Path, PathBuf};
use std::{env, fs, process::Command};
use vm::{parts, Guest};

/// Oldest first. Each has a folder with what it added to those before it.
const RELEASES: [&str; 3] = ["5469f57", "c730e51", "a83fe17"];

/// The built checkout of the last release, if its fixtures are to be taken.
pub fn recording() -> Option<PathBuf> {
    env::var_os("NVGSP_RELEASE").map(PathBuf::from)
}

/// The checkout whose programs run.
pub fn observed() -> PathBuf {
    recording().unwrap_or_else(|| parts::checkout().into())
}

fn path(release: &str, name: &str) -> PathBuf {
    let all = parts::checkout().join("tests/scenarios/released");
    all.join(release).join(name)
}

/// The files of that name, of the releases that have one.
pub fn fixtures(name: &str) -> Vec<PathBuf> {
    let paths = RELEASES.iter().map(|release| path(release, name));
    paths.filter(|path| path.exists()).collect()
}

/// Where a recording puts the file of that name.
pub fn new_fixture(name: &str) -> PathBuf {
    path(RELEASES[RELEASES.len() - 1], name)
}

pub fn read(path: &Path) -> Result<String> {
    fs::read_to_string(path).with_context(|| format!("cannot read {}", path.display()))
}

/// The oldest file of that name.
pub fn fixture(name: &str) -> Result<PathBuf> {
    let oldest = fixtures(name).into_iter().next();
    oldest.with_context(|| format!("no release has the fixture {name}"))
}

pub fn read_fixture(name: &str) -> Result<String> {
    read(&fixture(name)?)
}

/// A file that a release wrote. A recording has `write` give it.
pub fn stored(name: &str, write: impl FnOnce() -> Result<String>) -> Result<String> {
    if recording().is_some() {
        fs::write(new_fixture(name), write()?)?;
    }
    read_fixture(name)
}

/// Runs a command in the observed checkout. It must succeed, and this gives its output.
pub fn on_host(command: &mut Command) -> Result<String> {
    let output = command.current_dir(observed()).output()?;
    let errors = String::from_utf8_lossy(&output.stderr);
    ensure!(output.status.success(), "{command:?} failed:\n{errors}");
    Ok(String::from_utf8(output.stdout)?)
}

pub fn make(arguments: &[&str]) -> Result<String> {
    let quiet = ["--silent", "--no-print-directory"];
    on_host(Command::new("make").args(quiet).args(arguments))
}

/// Builds a program of the observed checkout, and gives its path.
pub fn program(name: &str) -> Result<PathBuf> {
    let build = ["build", "--release", "--workspace", "--bin", name];
    on_host(Command::new(observed().join("scripts/cargo")).args(build))?;
    let programs = observed().join("build/cargo/x86_64-unknown-linux-gnu/release");
    Ok(programs.join(name))
}

/// For a recording, gives the guest the release's module and gspctl until the scenario ends.
pub fn install(guest: &Guest) -> Result<()> {
    let Some(release) = recording() else {
        return Ok(());
    };
    for (name, place) in [("nvgsp.ko", "/modules"), ("gspctl", "/bin")] {
        let path = format!("{place}/{name}");
        guest.sh(format!("mv {path} {path}.today"))?;
        guest.defer(format!("mv {path}.today {path}"));
        guest.put(&path, fs::read(release.join("build").join(name))?)?;
        guest.sh(format!("chmod +x {path}"))?;
    }
    // The model may have learnt of faults that the release had.
    guest.allow_complaint("");
    Ok(())
}
