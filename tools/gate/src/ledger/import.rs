// SPDX-License-Identifier: GPL-2.0

//! Imports the files in which earlier releases kept their state.
//!
//! A record was `UUID.json`, in version 1 or 2. A dirty mark was an empty file in `dirty/`, named
//! `ADDRESS` or `ADDRESS_UUID`.

use super::book::Book;
use super::entry::{Key, LastVerdict};
use nvgsp::{Address, Uuid};
use nvgsp_host::failure::{Failure, Kind, Result};
use nvgsp_host::input;
use nvgsp_verdict::{time, Record, Verdict};
use serde::Deserialize;
use serde_json::Value;
use std::path::{Path, PathBuf};
use std::{fs, io};

/// A real record has a few kilobytes.
const RECORD_LIMIT: u64 = 1 << 20;

enum Content {
    Record(Uuid),
    DirtyMark(Address, Option<Uuid>),
}

/// A file of an earlier release.
pub struct OldFile {
    path: PathBuf,
    /// Where the file is kept after the import.
    kept: PathBuf,
    content: Content,
}

/// Returns a path that begins with `path` and is not in use.
pub fn unused(path: PathBuf) -> PathBuf {
    let numbered = (1..).map(|number| PathBuf::from(format!("{}.{number}", path.display())));
    let mut paths = [path.clone()].into_iter().chain(numbered);
    (paths.find(|path| path.symlink_metadata().is_err())).unwrap_or_default()
}

/// Lists a folder. A folder that cannot be read must not pass for an empty folder.
fn names(folder: &Path) -> Result<Vec<String>> {
    let name = |entry: io::Result<fs::DirEntry>| Ok(entry?.file_name().to_string_lossy().into());
    let absent = [io::ErrorKind::NotFound, io::ErrorKind::NotADirectory];
    match fs::read_dir(folder).and_then(|entries| entries.map(name).collect()) {
        Err(error) if absent.contains(&error.kind()) => Ok(Vec::new()),
        names => names.map_err(|error| Failure::io("read", folder, &error)),
    }
}

/// Returns the files in the ledger's `folder` that wait to be imported.
pub fn find(folder: &Path) -> Result<Vec<OldFile>> {
    let file = |path: PathBuf, name: &str, content| OldFile {
        path: path.join(name),
        kept: unused(folder.join("imported").join(name)),
        content,
    };
    let record = |name: String| {
        let uuid = Uuid::parse(name.strip_suffix(".json")?)?;
        Some(file(folder.into(), &name, Content::Record(uuid)))
    };
    let mark = |name: String| {
        let (address, uuid) = name.split_once('_').unwrap_or((&name, ""));
        let content = Content::DirtyMark(Address::parse(address)?, Uuid::parse(uuid));
        Some(file(folder.join("dirty"), &name, content))
    };
    let records = names(folder)?.into_iter().filter_map(record);
    let marks = names(&folder.join("dirty"))?.into_iter().filter_map(mark);
    Ok(records.chain(marks).collect())
}

/// Parses a record, or says what is wrong with it.
fn parse(bytes: &[u8]) -> std::result::Result<Record, String> {
    let json: Value = serde_json::from_slice(bytes).map_err(|error| error.to_string())?;
    let mut record = Record::deserialize(&json).map_err(|error| error.to_string())?;
    match json["version"].as_u64() {
        Some(2) => {}
        Some(1) if record.seen.is_some() && record.reported.is_some() => record.migrate(),
        _ => return Err("it is no complete record of version 1 or 2".into()),
    }
    Ok(record)
}

impl OldFile {
    /// Adds the file's contents to the book.
    pub fn import(&self, book: &mut Book) -> Result<()> {
        let (key, text) = match self.content {
            Content::Record(uuid) => (Key::Gpu(uuid), self.import_record(book, Key::Gpu(uuid))?),
            Content::DirtyMark(address, uuid) => {
                let key = uuid.map_or_else(|| book.key_at(address), Key::Gpu);
                let entry = book.entry(key);
                entry.wipe_owed = Some("an earlier release marked it as dirty".into());
                entry.address.get_or_insert(address.to_string());
                (key, "imported a dirty mark".into())
            }
        };
        book.log_for(key, None, "import", None, &text);
        Ok(())
    }

    /// Returns the text of the event.
    fn import_record(&self, book: &mut Book, key: Key) -> Result<String> {
        let parsed = match input::read_regular(&self.path, RECORD_LIMIT) {
            Err(failure) if failure.kind == Kind::Permission => return Err(failure),
            Err(failure) => Err(failure.message),
            Ok(bytes) => parse(&bytes).map_err(|why| format!("{}: {why}", self.path.display())),
        };
        let (entry, kept) = (book.entry(key), self.kept.display());
        let mut record = match parsed {
            Ok(record) => record,
            Err(why) => {
                let text = format!("{why}; the file is kept as {kept}");
                (entry.record.damaged, entry.damage) = (true, Some(text.clone()));
                return Ok(text);
            }
        };
        let finding = "an earlier release gave this verdict";
        if record.verdict == Some(Verdict::Replace) {
            entry.condemned.get_or_insert(finding.into());
        }
        let written = self.path.metadata().and_then(|file| file.modified()).ok();
        let age = written.and_then(|written| written.elapsed().ok());
        let last = record.verdict.map(|verdict| LastVerdict {
            verdict,
            time: age.map_or(0, |age| time::now().saturating_sub(age.as_secs())),
            findings: Vec::from_iter((verdict != Verdict::Ok).then(|| finding.into())),
            report: Value::Null,
        });
        entry.verdict = last.or(entry.verdict.take());
        entry.address = entry.address.take().or(record.address.clone());
        // After a downgrade and a second upgrade, the ledger may know of faults that the file lacks.
        record.damaged |= entry.record.damaged;
        record.debts.append(&mut entry.record.debts);
        entry.record = record;
        Ok(format!("imported its record, which is kept as {kept}"))
    }

    /// Moves the file out of the way, once the ledger holds its contents.
    pub fn retire(&self) -> Result<()> {
        (self.kept.parent().map_or(Ok(()), fs::create_dir_all))
            .and_then(|()| fs::rename(&self.path, &self.kept))
            .map_err(|error| Failure::io("move", &self.path, &error))
    }
}
