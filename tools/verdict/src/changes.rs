// SPDX-License-Identifier: GPL-2.0

//! Reports what has changed on a GPU since the last check. Xids and volatile ECC counts are lost
//! when a VM stops, so a change in the values that the GPU stores is the only trace of a VM's
//! errors.

use crate::facts::{on_or_off, Facts};
use crate::look::Reader;
use crate::record::{Record, Snapshot};
use crate::report::{Finding, Outcome};
use crate::time;
use serde_json::{json, Map, Value};

type Values = Map<String, Value>;

fn values(facts: &Facts) -> Values {
    let modes = [
        ("ecc_mode", facts.ecc.clone().map(|status| status.active)),
        ("ecc_mode_after_reset", facts.ecc_stored.clone()),
    ];
    let modes = modes.map(|(key, mode)| (key, mode.map(|on| json!(on_or_off(on)))));
    let counts = facts.wear().into_iter();
    let counts = counts.map(|(key, count)| (key, count.map(Value::from)));
    let all = modes.into_iter().chain(counts);
    all.filter_map(|(key, value)| Some((key.into(), value.ok()?)))
        .collect()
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
        "`gspctl ecc` and `gspctl memory` show more",
    )
}

/// Returns a finding that lists what has changed since `reader` last checked the GPU, and stores
/// the current values in `record` for the next comparison.
pub fn tell(record: &mut Record, facts: &Facts, reader: Reader, now: u64) -> Finding {
    let values = values(facts);
    if values.is_empty() || reader == Reader::Monitor {
        return Finding::not_applicable();
    }
    let base = match reader {
        Reader::Hook => &record.seen,
        _ => &record.reported,
    };
    let finding = base
        .as_ref()
        .map_or(Finding::not_applicable(), |old| differences(old, &values));

    for (snapshot, is_told) in [
        (&mut record.seen, true),
        (&mut record.reported, reader == Reader::User),
    ] {
        if is_told || snapshot.is_none() {
            snapshot.get_or_insert_default().time = time::from_seconds(now).unwrap_or_default();
        }
        // Keep the old value of anything that could not be read this time, for a later comparison.
        let old = &mut snapshot.get_or_insert_default().values;
        for (key, value) in &values {
            if is_told || !old.contains_key(key) {
                old.insert(key.clone(), value.clone());
            }
        }
    }
    finding
}
