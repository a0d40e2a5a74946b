// SPDX-License-Identifier: GPL-2.0

//! Finds the fixtures of each release, and chooses whose programs run: today's, or a release's
//! while its fixtures are being recorded.

use anyhow::{ensure, Context, Result};
use std::path::{Path, PathBuf};
use std::{env, fs, process::Command};
use vm::{parts, Guest};

/// The released commits, oldest first. Each has a folder of fixtures for what that release added.
const RELEASES: [&str; 3] = ["5469f57", "c730e51", "a83fe17"];

/// Returns the built checkout of the newest release, if `NVGSP_RELEASE` asks for its fixtures to be
/// recorded.
pub fn recording() -> Option<PathBuf> {
    env::var_os("NVGSP_RELEASE").map(PathBuf::from)
}

/// Returns the checkout whose programs the scenarios run: the release being recorded, or else this
/// one.
pub fn observed() -> PathBuf {
    recording().unwrap_or_else(|| parts::checkout().into())
}

fn path(release: &str, name: &str) -> PathBuf {
    let all = parts::checkout().join("tests/scenarios/released");
    all.join(release).join(name)
}

/// Returns the path of the fixture `name` in every release that has it.
pub fn fixtures(name: &str) -> Vec<PathBuf> {
    let paths = RELEASES.iter().map(|release| path(release, name));
    paths.filter(|path| path.exists()).collect()
}

/// Returns the path to which a recording writes the fixture `name`.
pub fn new_fixture(name: &str) -> PathBuf {
    path(RELEASES[RELEASES.len() - 1], name)
}

pub fn read(path: &Path) -> Result<String> {
    fs::read_to_string(path).with_context(|| format!("cannot read {}", path.display()))
}

/// Returns the path of the fixture `name` in the oldest release that has it.
pub fn fixture(name: &str) -> Result<PathBuf> {
    let oldest = fixtures(name).into_iter().next();
    oldest.with_context(|| format!("no release has the fixture {name}"))
}

pub fn read_fixture(name: &str) -> Result<String> {
    read(&fixture(name)?)
}

/// Returns the contents of the fixture `name`, a file that a release's program wrote. During a
/// recording, it first calls `write` to produce the fixture.
pub fn stored(name: &str, write: impl FnOnce() -> Result<String>) -> Result<String> {
    if recording().is_some() {
        fs::write(new_fixture(name), write()?)?;
    }
    read_fixture(name)
}

/// Runs `command` in the [`observed`] checkout, and returns its stdout. Fails if the command fails.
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

/// Builds the program `name` in the [`observed`] checkout, and returns its path.
pub fn program(name: &str) -> Result<PathBuf> {
    let build = ["build", "--release", "--workspace", "--bin", name];
    on_host(Command::new(observed().join("scripts/cargo")).args(build))?;
    let programs = observed().join("build/cargo/x86_64-unknown-linux-gnu/release");
    Ok(programs.join(name))
}

/// During a recording, replaces the guest's module and gspctl with the release's until the scenario
/// ends. Otherwise it does nothing.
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
    // Allow all complaints: today's model may detect bugs that the release had.
    guest.allow_complaint("");
    Ok(())
}
