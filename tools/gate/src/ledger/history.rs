// SPDX-License-Identifier: GPL-2.0

//! The ledger's history: a bounded list of events for each GPU.

use super::entry::Key;
use nvgsp::{Address, Uuid};
use rusqlite::{params, Connection, Result};

/// The history keeps this many events for each GPU, and drops the oldest.
pub const HISTORY_LIMIT: u32 = 20_000;
/// An event's text is cut to this many characters.
const TEXT_LIMIT: usize = 2000;

#[derive(Clone, Debug, PartialEq)]
pub struct Event {
    /// Seconds since 1970.
    pub time: u64,
    pub uuid: Option<Uuid>,
    pub address: Option<Address>,
    /// One word for programs, such as `wipe`.
    pub kind: String,
    pub guest: Option<String>,
    pub text: String,
}

fn last_number(db: &Connection, key: Key) -> Result<i64> {
    let query = "SELECT coalesce(max(number), 0) FROM events WHERE gpu = ?1";
    db.prepare_cached(query)?
        .query_row([key.to_string()], |row| row.get(0))
}

pub fn append(db: &Connection, key: Key, event: &Event) -> Result<()> {
    let (gpu, number) = (key.to_string(), last_number(db, key)? + 1);
    let text: String = event.text.chars().take(TEXT_LIMIT).collect();
    let address = event.address.map(|address| address.to_string());
    db.prepare_cached("INSERT INTO events VALUES (?1, ?2, ?3, ?4, ?5, ?6, ?7)")?
        .execute(params![
            gpu,
            number,
            event.time,
            address,
            event.kind,
            event.guest,
            text
        ])?;
    db.prepare_cached("DELETE FROM events WHERE gpu = ?1 AND number <= ?2")?
        .execute(params![gpu, number - i64::from(HISTORY_LIMIT)])
        .map(drop)
}

/// Moves the events of a GPU that had no UUID to the end of that GPU's own history.
pub fn transfer(db: &Connection, from: Key, to: Key) -> Result<()> {
    let query = "UPDATE events SET gpu = ?2, number = number + ?3 WHERE gpu = ?1";
    let values = params![from.to_string(), to.to_string(), last_number(db, to)?];
    db.execute(query, values).map(drop)
}

/// Returns the events of the GPUs with these `keys`, or of all GPUs, in the order of their making.
pub fn select(db: &Connection, keys: Option<&[Key]>) -> Result<Vec<Event>> {
    let keys = keys.map(|keys| serde_json::Value::from_iter(keys.iter().map(Key::to_string)));
    let mut query = db.prepare(
        "SELECT gpu, time, address, kind, guest, text FROM events
         WHERE ?1 IS NULL OR gpu IN (SELECT value FROM json_each(?1)) ORDER BY rowid",
    )?;
    let events = query.query_map([keys.map(|keys| keys.to_string())], |row| {
        let address: Option<String> = row.get(2)?;
        Ok(Event {
            uuid: Uuid::parse(&row.get::<_, String>(0)?),
            time: row.get(1)?,
            address: address.as_deref().and_then(Address::parse),
            kind: row.get(3)?,
            guest: row.get(4)?,
            text: row.get(5)?,
        })
    })?;
    events.collect()
}
