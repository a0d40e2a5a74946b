// SPDX-License-Identifier: GPL-2.0

//! The records on disk: a file for each board, named after its UUID.

use crate::facts::{on_or_off, ECC_MODE};
use crate::record::Record;
use nvgsp::{Gpu, System, Uuid};
use nvgsp_host::failure::{Failure, Kind, Result};
use nvgsp_host::file;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use std::path::{Path, PathBuf};
use std::{fs, io};

const FOLDER: &str = "/var/lib/gspctl";
const VERSION: u64 = 2;

#[derive(Serialize)]
struct Versioned<'a> {
    version: u64,
    #[serde(flatten)]
    record: &'a Record,
}

pub fn path(system: &System, uuid: Uuid) -> PathBuf {
    system.path(&format!("{FOLDER}/{uuid}.json"))
}

fn damaged() -> Record {
    Record {
        damaged: true,
        ..Record::default()
    }
}

/// Fails for a file that may be good, and so must be left alone. A damaged one gives a new record.
fn load(path: &Path) -> Result<Record> {
    let foreign = |why: &str| Failure::new(Kind::Failed, format!("{} {why}", path.display()));
    let bytes = match fs::metadata(path) {
        Ok(file) if !file.is_file() => return Err(foreign("is not a file")),
        found => found.and_then(|_| fs::read(path)),
    };
    let json: Value = match bytes {
        Ok(bytes) => serde_json::from_slice(&bytes).unwrap_or_default(),
        Err(error) => match error.kind() {
            io::ErrorKind::NotFound | io::ErrorKind::NotADirectory => return Ok(Record::default()),
            _ => return Err(Failure::io("read", path, &error)),
        },
    };
    match (json["version"].as_u64(), Record::deserialize(&json)) {
        (Some(VERSION), Ok(record)) => Ok(record),
        (Some(1), Ok(mut record)) if record.seen.is_some() && record.reported.is_some() => {
            record.migrate();
            Ok(record)
        }
        (Some(later), _) if later > VERSION => Err(foreign(&format!(
            "has version {later}, from a newer gspctl"
        ))),
        _ => Ok(damaged()),
    }
}

fn save(path: &Path, record: &Record) -> io::Result<()> {
    let text = serde_json::to_string_pretty(&Versioned {
        version: VERSION,
        record,
    })?;
    path.parent().map_or(Ok(()), fs::create_dir_all)?;
    file::remove_drafts(path);
    file::replace(path, &(text + "\n"))
}

/// Needs no lock, since a file is replaced in one step.
pub fn read(system: &System, uuid: Uuid) -> Result<Record> {
    load(&path(system, uuid))
}

/// That of a GPU which nvgsp holds. It is empty if there is none to be read.
pub fn of(system: &System, gpu: &Gpu) -> Record {
    let record = |uuid| read(system, uuid).ok();
    gpu.uuid().ok().and_then(record).unwrap_or_default()
}

/// Every record. One that cannot be read counts as damaged.
pub fn all(system: &System) -> Vec<(Uuid, Record)> {
    let names = file::names(&system.path(FOLDER));
    let uuids = names
        .iter()
        .filter_map(|name| Uuid::parse(name.strip_suffix(".json")?));
    uuids
        .map(|uuid| (uuid, read(system, uuid).unwrap_or_else(|_| damaged())))
        .collect()
}

/// Lets `change` work on a board's record while nobody else can, and says whether that was kept.
/// It runs in any case, on as much of the record as could be read.
pub fn update<T>(
    system: &System,
    uuid: Uuid,
    change: impl FnOnce(&mut Record) -> T,
) -> (T, Result<()>) {
    let path = path(system, uuid);
    let lock = file::lock(system, &uuid.to_string());
    let old = load(&path);
    let mut record = old.clone().unwrap_or_default();
    let result = change(&mut record);
    let kept = old.and_then(|old| {
        if record == old {
            return Ok(());
        }
        lock.as_ref().map_err(Failure::clone)?;
        save(&path, &record).map_err(|error| Failure::io("write", &path, &error))
    });
    (result, kept)
}

/// Notes that the user has chosen an ECC mode, so that it is no drift.
pub fn intend_ecc_mode(system: &System, uuid: Uuid, on: bool) -> Result<()> {
    update(system, uuid, |record| {
        record.intend(ECC_MODE, on_or_off(on))
    })
    .1
}
