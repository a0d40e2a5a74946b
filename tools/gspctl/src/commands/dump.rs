// SPDX-License-Identifier: GPL-2.0

//! `gspctl dump`: saves and decodes the driver's device coredumps.

use crate::views::{dump::decode, logs};
use crate::{output::Output, select::Target};
use nvgsp::{dump, Gpu, System};
use nvgsp_host::failure::{Failure, Kind, Result};
use nvgsp_host::input;
use serde_json::json;
use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

#[derive(clap::Args)]
pub struct Args {
    /// A saved dump to decode (- for standard input) [default: the dump that the kernel holds]
    pub file: Option<PathBuf>,
    /// Take a dump of the GPU's current state, without disturbing the GPU
    #[arg(long, conflicts_with = "file")]
    pub now: bool,
    /// Save the kernel's dump to this new file, and release it so that the kernel can keep the next
    #[arg(long, value_name = "FILE", conflicts_with = "file")]
    pub save: Option<PathBuf>,
}

/// Returns the GPUs that `dump` applies to by default: those with a pending dump. If there are
/// none, returns the GPUs that are bound to nvgsp, so that the command can say that they have no
/// dump.
pub fn candidates(system: &System) -> Vec<Gpu> {
    let mut gpus = system.gpus();
    gpus.retain(|gpu| gpu.pending_dump().is_some());
    if gpus.is_empty() {
        system.bound_gpus()
    } else {
        gpus
    }
}

/// Returns the path of the selected GPU's pending dump, or else of the first dump of any GPU. All
/// GPUs are searched because a GPU whose probe failed cannot be selected by index.
fn pending(target: Target<'_>) -> Result<PathBuf> {
    let found = target.all()?.iter().find_map(|gpu| gpu.pending_dump());
    found.ok_or_else(|| {
        Failure::new(Kind::NotFound, "no dump is waiting").hint(
            "the kernel keeps a dump for 5 minutes after a failure; `gspctl dump FILE` decodes a \
             saved dump, and `gspctl dump --now` takes a new one",
        )
    })
}

/// Creates a new file and syncs it to disk, because the kernel's copy of the dump is released next.
fn save(path: &Path, bytes: &[u8]) -> io::Result<()> {
    let mut file = File::options()
        .write(true)
        .create_new(true)
        .mode(0o600)
        .open(path)?;
    file.write_all(bytes)
        .and_then(|()| file.sync_all())
        .inspect_err(|_| {
            let _ = fs::remove_file(path);
        })
}

pub fn run(target: Target<'_>, args: &Args) -> Result<Output> {
    let (source, bytes) = if args.now {
        let gpu = target.bound()?;
        (gpu.debugfs("dump"), logs::read(&gpu, "dump")?)
    } else {
        let source = args.file.clone().map_or_else(|| pending(target), Ok)?;
        let bytes = input::read(&source)?;
        (source, bytes)
    };
    let decoded = decode(&bytes);
    // Save a dump even if its format is too new to decode, but never release another driver's dump.
    match &args.save {
        Some(path) if !matches!(decoded, Err(dump::Error::NotADump)) => {
            save(path, &bytes).map_err(|e| Failure::io("create", path, &e))?;
            if !args.now {
                // This fails only if the dump has expired meanwhile.
                let _ = fs::write(&source, "1");
            }
            let json = json!({ "saved": path.display().to_string(), "size": bytes.len() });
            Ok(Output::new(
                json,
                format!(
                    "Saved {} bytes: `gspctl dump {}` decodes them",
                    bytes.len(),
                    path.display()
                ),
            ))
        }
        _ => decoded.map_err(|error| match error {
            dump::Error::Version(_) => input::invalid(&source, error).hint("use a newer gspctl"),
            _ => input::invalid(&source, error),
        }),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use nvgsp_host::fake::Machine;

    #[test]
    fn a_dump_is_freed_only_once_it_is_saved() {
        const DUMP: &[u8] = b"NVGSPDMP\x01\0\0\0\0\0\0\0";
        const DATA: &str = "/sys/class/devcoredump/devcd1/data";
        let machine = Machine::new();
        machine.gpu("0000:01:00.0", None);
        machine.link(
            "/sys/class/devcoredump/devcd1/failing_device",
            "/sys/bus/pci/devices/0000:01:00.0",
        );
        machine.file(DATA, DUMP);
        machine.file("/taken", "older");
        let save_as = |name| {
            run(
                Target::new(&machine.system),
                &Args {
                    file: None,
                    now: false,
                    save: Some(machine.system.path(name)),
                },
            )
        };
        let contents = |name| fs::read(machine.system.path(name)).unwrap();

        assert!(save_as("/taken").is_err());
        assert_eq!(
            (contents("/taken"), contents(DATA)),
            (b"older".into(), DUMP.into())
        );
        assert!(save_as("/new").is_ok());
        assert_eq!(
            (contents("/new"), contents(DATA)),
            (DUMP.into(), b"1".into())
        );

        machine.file(DATA, "another driver's");
        assert!(save_as("/other").is_err());
        assert_eq!(contents(DATA), b"another driver's");
    }
}
