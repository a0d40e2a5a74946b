// SPDX-License-Identifier: GPL-2.0

//! What a GPU was like when it was last seen. A guest's Xids and volatile counts end with its
//! firmware, so a change in what the board stores is the only trace that it leaves.

use crate::facts::Facts;
use crate::report::{Finding, Outcome};
use crate::time;
use nvgsp::System;
use nvgsp_host::file;
use serde_json::{json, Map, Value};
use std::{fs, path::Path};

const FOLDER: &str = "/var/lib/gspctl";
const VERSION: u64 = 1;

/// Who is looking. A file keeps a snapshot for each, so that the hook, whose log nobody may read,
/// does not use up a warning.
#[derive(Clone, Copy, PartialEq)]
pub enum Reader {
    /// Compares with the last `gspctl check`.
    User,
    /// Compares with the last look of any kind, and so logs what one guest did.
    Hook,
}

type Values = Map<String, Value>;

#[derive(Clone)]
struct Snapshot {
    time: String,
    values: Values,
}

impl Snapshot {
    fn parse(json: &Value) -> Option<Self> {
        Some(Self {
            time: json["time"].as_str()?.into(),
            values: json["values"].as_object()?.clone(),
        })
    }

    fn json(&self) -> Value {
        json!({ "time": self.time, "values": self.values })
    }

    /// What could not be read this time stays as it was, to be compared later.
    fn after(old: Option<&Self>, values: &Values) -> Self {
        let mut merged = old.map(|old| old.values.clone()).unwrap_or_default();
        merged.extend(values.clone());
        Self {
            time: time::from_seconds(time::now()).unwrap_or_default(),
            values: merged,
        }
    }
}

struct Record {
    seen: Snapshot,
    reported: Snapshot,
}

enum Stored {
    Nothing,
    Record(Record),
    Damaged(String),
    /// It may be good, so it is left alone.
    Foreign(String),
}

fn load(path: &Path) -> Stored {
    if !path.exists() {
        return Stored::Nothing;
    }
    let name = path.display();
    if !path.is_file() {
        return Stored::Foreign(format!("{name} is not a file"));
    }
    let json: Value = match fs::read(path) {
        Ok(bytes) => serde_json::from_slice(&bytes).unwrap_or_default(),
        Err(error) => return Stored::Foreign(format!("cannot read {name}: {error}")),
    };
    match (
        json["version"].as_u64(),
        Snapshot::parse(&json["seen"]),
        Snapshot::parse(&json["reported"]),
    ) {
        (Some(VERSION), Some(seen), Some(reported)) => Stored::Record(Record { seen, reported }),
        (Some(later), ..) if later > VERSION => {
            Stored::Foreign(format!("{name} has version {later}, from a newer gspctl"))
        }
        _ => Stored::Damaged(format!(
            "{name} was damaged, so earlier changes are not known"
        )),
    }
}

fn values(facts: &Facts) -> Values {
    let mut values = Values::new();
    let mut note =
        |key: &str, value: Option<Value>| values.extend(value.map(|value| (key.into(), value)));
    for (key, mode) in [
        ("ecc_mode", &facts.ecc_active),
        ("ecc_mode_after_reset", &facts.ecc_stored),
    ] {
        note(
            key,
            mode.as_ref()
                .ok()
                .map(|&on| if on { "on" } else { "off" }.into()),
        );
    }
    for (key, count) in facts
        .aggregate
        .iter()
        .flat_map(|record| record.counts.named())
    {
        note(key, Some(count.into()));
    }
    note(
        "remapped_rows",
        facts
            .rows
            .as_ref()
            .ok()
            .map(|record| record.rows.len().into()),
    );
    note(
        "retired_pages",
        facts
            .pages
            .as_ref()
            .ok()
            .map(|record| record.pages.len().into()),
    );
    values
}

fn differences(old: &Snapshot, now: &Values) -> Finding {
    let plain = |value: &Value| value.as_str().map_or(value.to_string(), String::from);
    let changed = now.iter().filter_map(|(key, to)| {
        let from = old.values.get(key).filter(|&from| from != to)?;
        let words = format!("{key} went from {} to {}", plain(from), plain(to));
        Some(((key.clone(), json!({ "from": from, "to": to })), words))
    });
    let (changes, words): (Values, Vec<String>) = changed.unzip();
    Finding::ok(json!({ "since": old.time, "changed": changes })).unless(
        !words.is_empty(),
        Outcome::Warn,
        format!("since {}, {}", old.time, words.join(", ")),
        "`gspctl ecc` and `gspctl memory` show more; `gspctl ecc enable|disable` sets the mode back",
    )
}

/// Compares `facts` with those of the last time, and remembers them for the next.
pub fn compare(system: &System, facts: &Facts, reader: Reader) -> Finding {
    const REMEDY: &str =
        "the verdict does not depend on it, but a guest's changes may go unnoticed";

    let now = values(facts);
    let (Some(uuid), false) = (facts.uuid, now.is_empty()) else {
        return Finding::not_applicable();
    };
    let folder = system.path(FOLDER);
    let path = folder.join(format!("{uuid}.json"));
    let trouble = |why| Finding::ok(Value::Null).but(Outcome::Warn, why, REMEDY);
    let (old, finding) = match load(&path) {
        Stored::Foreign(why) => return trouble(why),
        Stored::Damaged(why) => (None, trouble(why)),
        Stored::Nothing => (None, Finding::not_applicable()),
        Stored::Record(record) => {
            let base = if reader == Reader::Hook {
                &record.seen
            } else {
                &record.reported
            };
            let finding = differences(base, &now);
            (Some(record), finding)
        }
    };
    let seen = Snapshot::after(old.as_ref().map(|old| &old.seen), &now);
    let mut reported = Snapshot::after(old.as_ref().map(|old| &old.reported), &now);
    if let (Reader::Hook, Some(old)) = (reader, old) {
        reported.time = old.reported.time;
        reported.values.extend(old.reported.values);
    }
    let json = json!({ "version": VERSION, "seen": seen.json(), "reported": reported.json() });
    match fs::create_dir_all(folder).and_then(|()| file::replace(&path, &format!("{json:#}\n"))) {
        Ok(()) => finding,
        Err(error) => {
            let earlier = finding.detail.as_ref().map(|detail| format!("{detail}; "));
            let why = format!(
                "{}cannot write {}: {error}",
                earlier.unwrap_or_default(),
                path.display()
            );
            finding.but(Outcome::Warn, why, REMEDY)
        }
    }
}
