// SPDX-License-Identifier: GPL-2.0

//! One change that `gspctl setup` makes to the host.

use crate::{proxmox, Gate, Settings};
use nvgsp::System;
use nvgsp_host::failure::{Failure, Kind, Result};
use nvgsp_host::file;
use std::fs::{self, Permissions};
use std::os::unix::fs::{symlink, PermissionsExt};
use std::process::{Command, Stdio};
use std::{fmt, io, path::Path};

#[derive(Clone, Debug, PartialEq)]
pub enum Step {
    /// `what` says what the file is for.
    Write {
        path: String,
        text: String,
        is_script: bool,
        what: String,
    },
    Link {
        path: String,
        target: String,
    },
    Remove(String),
    Run(Vec<String>),
    /// Makes Proxmox's reservations agree with the settings file.
    Reserve,
    LiftReservations,
    /// Gives the GPUs that wait on pci-stub back to their drivers.
    Unpark,
}

impl fmt::Display for Step {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Write { path, what, .. } => write!(f, "Write {path}: {what}."),
            Self::Link { path, target } => write!(f, "Link {path} to {target}."),
            Self::Remove(path) => write!(f, "Remove {path}."),
            Self::Run(words) => write!(f, "Run `{}`.", words.join(" ")),
            Self::Reserve => {
                f.write_str("Reserve the managed GPUs, so that only VMs with the hook get them.")
            }
            Self::LiftReservations => {
                f.write_str("Lift the gate's reservations of GPUs in Proxmox.")
            }
            Self::Unpark => {
                f.write_str("Give the GPUs that wait on pci-stub back to their drivers.")
            }
        }
    }
}

fn run(words: &[String]) -> Result<()> {
    let failed =
        |why: &str| Failure::new(Kind::Failed, format!("`{}` failed: {why}", words.join(" ")));
    let (program, arguments) = words.split_first().ok_or_else(|| failed("it is empty"))?;
    let output = Command::new(program)
        .args(arguments)
        .stdin(Stdio::null())
        .output();
    let output = output.map_err(|error| failed(&error.to_string()))?;
    match output.status.success() {
        true => Ok(()),
        false => Err(failed(String::from_utf8_lossy(&output.stderr).trim())),
    }
}

impl Step {
    pub fn run(words: &[&str]) -> Self {
        Self::Run(words.iter().map(|&word| word.into()).collect())
    }

    pub fn apply(&self, system: &System) -> Result<()> {
        let make = |path: &str, make: &dyn Fn(&Path) -> io::Result<()>| {
            let path = system.path(path);
            (path.parent().map_or(Ok(()), fs::create_dir_all))
                .and_then(|()| make(&path))
                .map_err(|error| Failure::io("change", &path, &error))
        };
        match self {
            Self::Write {
                path,
                text,
                is_script,
                ..
            } => make(path, &|path| {
                // Following a link would overwrite the package's own file.
                if *is_script && path.is_symlink() {
                    fs::remove_file(path)?;
                }
                file::replace_with(
                    path,
                    text,
                    Permissions::from_mode(if *is_script { 0o755 } else { 0o644 }),
                )
            }),
            Self::Link { path, target } => make(path, &|path| symlink(target, path)),
            Self::Remove(path) => make(path, &|path| fs::remove_file(path)),
            Self::Run(words) => run(words),
            Self::Reserve => proxmox::synchronize(&Gate::new(system, Settings::load(system)?)),
            Self::LiftReservations => proxmox::reservations::lift(system),
            Self::Unpark => Gate::new(system, Settings::load_for_reporting(system)).unpark_all(),
        }
    }
}
