// SPDX-License-Identifier: GPL-2.0

//! The ledger: an SQLite database with the state, the record and the history of every GPU.
//!
//! Each call here is one transaction. The entries are few and small, so a transaction loads them all
//! and writes back those that have changed. The history is read only when someone asks for it.

pub mod book;
pub mod entry;
pub mod history;
mod import;

use book::{Book, Pending};
use entry::Key;
use history::Event;
use nvgsp::{Address, System};
use nvgsp_host::failure::{Failure, Kind, Result};
use nvgsp_host::file;
use nvgsp_host::lock::{self, Lock};
use rusqlite::{limits::Limit, Connection, ErrorCode, OpenFlags};
use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

const FOLDER: &str = "/var/lib/gspctl";
const NAME: &str = "ledger.db";
/// The name under which a damaged ledger is kept.
const DAMAGED: &str = "ledger.damaged";
const VERSION: u32 = 1;
const PAGE_SIZE: u64 = 4096;
/// A real entry has a few kilobytes.
const ROW_LIMIT: i32 = 4 << 20;

const SCHEMA: &str = "
    PRAGMA page_size = 4096;
    BEGIN;
    CREATE TABLE gpus (name TEXT PRIMARY KEY, json TEXT NOT NULL);
    CREATE TABLE slots (name TEXT PRIMARY KEY, json TEXT NOT NULL);
    CREATE TABLE events (
        gpu TEXT NOT NULL, number INTEGER NOT NULL, time INTEGER NOT NULL, address TEXT,
        kind TEXT NOT NULL, guest TEXT, text TEXT NOT NULL, UNIQUE (gpu, number));
    PRAGMA user_version = 1;
    COMMIT;";

/// The rows of the table `gpus` or `slots`: JSON by name.
type Rows = BTreeMap<String, String>;

enum Error {
    /// The file is no longer a ledger.
    Damaged(String),
    Other(Failure),
}

impl From<Failure> for Error {
    fn from(failure: Failure) -> Self {
        Self::Other(failure)
    }
}

impl From<rusqlite::Error> for Error {
    fn from(error: rusqlite::Error) -> Self {
        use ErrorCode::{DatabaseCorrupt, NotADatabase, TooBig};
        let is_foreign = matches!(error, rusqlite::Error::InvalidColumnType(..))
            || error.to_string().starts_with("no such ");
        match error.sqlite_error_code() {
            Some(DatabaseCorrupt | NotADatabase | TooBig) => Self::Damaged(error.to_string()),
            _ if is_foreign => Self::Damaged(error.to_string()),
            _ => {
                let message = format!("cannot use the ledger {FOLDER}/{NAME}: {error}");
                let hint = format!("see that {FOLDER} is writable and has free space");
                Self::Other(Failure::new(Kind::Failed, message).hint(hint))
            }
        }
    }
}

type Attempt<T> = std::result::Result<T, Error>;

pub fn path(system: &System) -> PathBuf {
    system.path(FOLDER).join(NAME)
}

fn sync_folder(path: &Path) -> io::Result<()> {
    // The ledger's folder may be new too.
    let mut folders = path.ancestors().skip(1).take(2);
    folders.try_for_each(|folder| File::open(folder)?.sync_all())
}

/// Makes an empty ledger in one step, so that a file without the schema always means damage.
fn create(path: &Path) -> Attempt<()> {
    let (draft, failed) = (path.with_extension("new"), |e| {
        Failure::io("write", path, &e)
    });
    // A user who could read the file could lock it, and so hold up every VM.
    let mut options = File::options();
    options.write(true).create(true).truncate(true).mode(0o600);
    (path.parent().map_or(Ok(()), fs::create_dir_all))
        .and_then(|()| options.open(&draft))
        .map_err(failed)?;
    Connection::open(&draft)?.execute_batch(SCHEMA)?;
    Ok((fs::rename(&draft, path).and_then(|()| sync_folder(path))).map_err(failed)?)
}

fn connect(path: &Path) -> Attempt<Connection> {
    match path.symlink_metadata() {
        Err(error) if error.kind() != ErrorKind::PermissionDenied => create(path)?,
        _ if !path.is_file() => return Err(Error::Damaged("it is not a regular file".into())),
        _ => {}
    }
    let db = Connection::open_with_flags(path, OpenFlags::SQLITE_OPEN_READ_WRITE)?;
    db.set_limit(Limit::SQLITE_LIMIT_LENGTH, ROW_LIMIT)?;
    // With less than EXTRA, a power cut could undo the last commit.
    db.execute_batch("PRAGMA synchronous = EXTRA; BEGIN")?;
    let version: u32 = db.query_row("PRAGMA user_version", [], |row| row.get(0))?;
    // SQLite fills a page that was cut short with zeros.
    let is_whole = path
        .metadata()
        .is_ok_and(|file| file.len() % PAGE_SIZE == 0);
    match version {
        VERSION if is_whole => Ok(db),
        ..=VERSION => Err(Error::Damaged("it was cut short".into())),
        _ => {
            let message = format!(
                "{} has version {version}, from a newer gspctl",
                path.display()
            );
            Err(Failure::new(Kind::Failed, message)
                .hint("upgrade gspctl")
                .into())
        }
    }
}

/// Moves a damaged ledger out of the way, with its journal.
fn set_aside(path: &Path) -> Result<()> {
    let kept = import::unused(path.with_file_name(DAMAGED));
    let journal = |path: &Path| format!("{}-journal", path.display());
    let _ = fs::rename(journal(path), journal(&kept));
    (fs::rename(path, kept).and_then(|()| sync_folder(path)))
        .map_err(|error| Failure::io("move", path, &error))
}

/// Says that an earlier ledger was damaged, for as long as the operator keeps the damaged file.
fn loss(system: &System) -> Option<String> {
    let folder = system.path(FOLDER);
    let name = (file::names(&folder).into_iter()).find(|name| name.starts_with(DAMAGED))?;
    let kept = folder.join(name);
    Some(format!(
        "the ledger was damaged, and is kept as {}",
        kept.display()
    ))
}

fn rows(db: &Connection, table: &str) -> Attempt<Rows> {
    let mut query = db.prepare(&format!("SELECT name, CAST(json AS BLOB) FROM {table}"))?;
    let text = |bytes: Vec<u8>| String::from_utf8_lossy(&bytes).into_owned();
    let rows = query.query_map([], |row| Ok((row.get(0)?, text(row.get(1)?))))?;
    Ok(rows.collect::<rusqlite::Result<_>>()?)
}

fn write_rows(db: &Connection, table: &str, old: &Rows, new: &Rows) -> Attempt<()> {
    for name in old.keys().filter(|name| !new.contains_key(*name)) {
        db.execute(&format!("DELETE FROM {table} WHERE name = ?1"), [name])?;
    }
    for (name, json) in new.iter().filter(|row| old.get(row.0) != Some(row.1)) {
        db.execute(
            &format!("REPLACE INTO {table} VALUES (?1, ?2)"),
            [name, json],
        )?;
    }
    Ok(())
}

fn to_json(value: &impl serde::Serialize) -> String {
    serde_json::to_string(value).unwrap_or_default()
}

struct Transaction {
    db: Connection,
    gpus: Rows,
    slots: Rows,
    book: Book,
}

impl Transaction {
    fn begin(system: &System) -> Attempt<Self> {
        let db = connect(&path(system))?;
        let (gpus, slots) = (rows(&db, "gpus")?, rows(&db, "slots")?);
        let mut book = Book {
            loss: loss(system),
            ..Book::default()
        };
        for (name, json) in &gpus {
            let key = Key::parse(name).ok_or(Error::Damaged("a GPU has no valid name".into()))?;
            let entry = serde_json::from_str(json).map_err(|error| error.to_string());
            book.entries.push((key, entry.map_err(Error::Damaged)?));
        }
        for (name, json) in &slots {
            let slot = Address::parse(name).zip(serde_json::from_str(json).ok());
            book.slots
                .extend([slot.ok_or(Error::Damaged("a slot is not valid".into()))?]);
        }
        book.refresh(system);
        Ok(Self {
            db,
            gpus,
            slots,
            book,
        })
    }

    fn commit(self) -> Attempt<()> {
        let (db, book) = (&self.db, &self.book);
        let gpus = book
            .entries
            .iter()
            .map(|(key, e)| (key.to_string(), to_json(e)));
        let slots = book
            .slots
            .iter()
            .map(|(at, slot)| (at.to_string(), to_json(slot)));
        write_rows(db, "gpus", &self.gpus, &gpus.collect())?;
        write_rows(db, "slots", &self.slots, &slots.collect())?;
        for change in &book.pending {
            match change {
                Pending::Append(key, event) => history::append(db, *key, event)?,
                Pending::Transfer(from, to) => history::transfer(db, *from, *to)?,
            }
        }
        Ok(db.execute_batch("COMMIT")?)
    }
}

/// Begins a transaction, after importing any files of an earlier release.
fn begin(system: &System) -> Attempt<Transaction> {
    let old_files = import::find(&system.path(FOLDER))?;
    if !old_files.is_empty() {
        let mut transaction = Transaction::begin(system)?;
        (old_files.iter()).try_for_each(|file| file.import(&mut transaction.book))?;
        transaction.commit()?;
        old_files.iter().try_for_each(import::OldFile::retire)?;
    }
    Transaction::begin(system)
}

/// Runs `work` under the ledger's lock. A damaged ledger is set aside, and a new one is begun.
fn transact<T>(system: &System, work: impl FnOnce(Transaction) -> Attempt<T>) -> Result<T> {
    let _lock = Lock::new(system, "ledger", "the ledger").take(lock::BRIEF)?;
    let path = path(system);
    let transaction = match begin(system) {
        Err(Error::Damaged(_)) => set_aside(&path).map(|()| begin(system))?,
        transaction => transaction,
    };
    match transaction.and_then(work) {
        Ok(value) => Ok(value),
        Err(Error::Other(failure)) => Err(failure),
        Err(Error::Damaged(why)) => {
            set_aside(&path)?;
            let message = format!("{}: {why}", loss(system).unwrap_or_default());
            Err(Failure::new(Kind::Failed, message).hint("`gspctl check` says how to go on"))
        }
    }
}

/// Lets `change` edit the ledger, and returns once the result would outlast a crash of the host.
pub fn update<T>(system: &System, change: impl FnOnce(&mut Book) -> T) -> Result<T> {
    transact(system, |mut transaction| {
        let value = change(&mut transaction.book);
        transaction.commit().map(|()| value)
    })
}

/// Returns the ledger's contents. This makes no ledger on a host that has none.
pub fn read(system: &System) -> Result<Book> {
    if (system.path(FOLDER).metadata()).is_err_and(|error| error.kind() == ErrorKind::NotFound) {
        let mut book = Book::default();
        book.refresh(system);
        return Ok(book);
    }
    transact(system, |transaction| Ok(transaction.book))
}

/// Returns the events of the GPUs with these `keys`, or of all GPUs, oldest first.
pub fn events(system: &System, keys: Option<&[Key]>) -> Result<Vec<Event>> {
    // The commit moves the events of any GPU that has just been identified.
    update(system, |_| ())?;
    transact(system, |transaction| {
        Ok(history::select(&transaction.db, keys)?)
    })
}
