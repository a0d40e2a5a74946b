// SPDX-License-Identifier: GPL-2.0

//! Reads and formats a GPU's debugfs files.

use crate::output::{cell, columns, section};
use nvgsp::log::{Log, ALL, NAMES};
use nvgsp::{bytes, Gpu};
use nvgsp_host::failure::{Failure, Result};
use serde_json::{json, Value};
use std::io;

pub const MOUNT_DEBUGFS: &str = "mount debugfs: mount -t debugfs none /sys/kernel/debug";

pub fn read(gpu: &Gpu, name: &str) -> Result<Vec<u8>> {
    let path = gpu.debugfs(name);
    gpu.read_debugfs(name).map_err(|error| {
        let failure = Failure::io("read", &path, &error);
        match error.kind() {
            io::ErrorKind::NotFound => failure.hint(MOUNT_DEBUGFS),
            _ => failure,
        }
    })
}

/// Reads each of the GPU's log buffers, and returns its name and raw contents.
pub fn buffers(gpu: &Gpu) -> impl Iterator<Item = (&'static str, Result<Vec<u8>>)> + '_ {
    let all = ALL.iter().map(|&name| (name, read(gpu, name)));
    all.filter(|(name, raw)| NAMES.contains(name) || raw.as_ref().is_ok_and(|raw| !raw.is_empty()))
}

/// Converts `key: value` lines to a JSON object. Decimal values become numbers.
pub fn pairs_json(text: &[u8]) -> Value {
    let member = |(key, value): (String, String)| {
        (key, value.parse::<u64>().map_or(value.into(), Value::from))
    };
    Value::Object(bytes::pairs(text).into_iter().map(member).collect())
}

/// Converts a raw log buffer to a JSON object. If the buffer is too short, only `name` is not null.
pub fn buffer_json(name: &str, raw: &[u8]) -> Value {
    let log = Log::parse(raw);
    json!({
        "name": name,
        "words_written": log.as_ref().map(|log| log.put),
        "bytes_held": log.as_ref().map(|log| log.data.len()),
        "data": log.as_ref().map(|log| bytes::hex(&log.data)),
    })
}

pub fn buffers_text(buffers: &[Value]) -> String {
    section(
        "Firmware logs",
        &columns(
            buffers,
            &[
                ("BUFFER", "name"),
                ("WORDS WRITTEN", "words_written"),
                ("BYTES HELD", "bytes_held"),
            ],
        ),
    )
}

pub fn lines_text(title: &str, lines: &Value) -> String {
    let lines: Vec<String> = lines.as_array().into_iter().flatten().map(cell).collect();
    section(title, &lines.join("\n"))
}
