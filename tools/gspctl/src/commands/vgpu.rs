// SPDX-License-Identifier: GPL-2.0

//! `vgpu upload`: the parameters of `VGPU_MGR_INTERNAL_PGPU_ADD_VGPU_TYPE`, from a file.

use crate::failure::{Failure, Kind, Result};
use crate::input;
use crate::output::{columns, Output};
use crate::select::Target;
use nvgsp::bytes::{string_at, u32_at, u64_at};
use nvgsp::controls::VGPU_MGR_INTERNAL_PGPU_ADD_VGPU_TYPE;
use serde_json::{json, Value};
use std::path::Path;

/// The parameters are a discard flag, a count at offset 4, and this many `NVA081_CTRL_VGPU_INFO`.
const SLOTS: usize = 64;
const SLOT_SIZE: usize = 5224;
const HEADER: usize = 8;
const SIZE: usize = HEADER + SLOTS * SLOT_SIZE;

enum Field {
    U32,
    U64,
    /// Terminated, in this many bytes.
    Text(usize),
    /// Hex for at most this many bytes.
    Bytes(usize),
}
use Field::{Bytes, Text, U32, U64};

/// The key, offset and form of each field that a JSON file can set.
const FIELDS: &[(&str, usize, Field)] = &[
    ("id", 0, U32),
    ("name", 4, Text(32)),
    ("class", 36, Text(32)),
    ("signature", 68, Bytes(128)),
    ("license", 196, Text(128)),
    ("max_instances", 324, U32),
    ("heads", 328, U32),
    ("max_resolution_x", 332, U32),
    ("max_resolution_y", 336, U32),
    ("max_pixels", 340, U32),
    ("frame_rate_limit", 344, U32),
    ("cuda", 348, U32),
    ("ecc", 352, U32),
    ("gpu_instance_size", 356, U32),
    ("multi_vgpu", 360, U32),
    ("vdev_id", 368, U64),
    ("pdev_id", 376, U64),
    ("profile_size", 384, U64),
    ("fb_length", 392, U64),
    ("gsp_heap_size", 400, U64),
    ("fb_reservation", 408, U64),
    ("mappable_video_size", 416, U64),
    ("encoder_capacity", 424, U32),
    ("bar1_length", 432, U64),
    ("frame_rate_limiter", 440, U32),
    ("adapter_name", 444, Text(64)),
    ("short_name", 636, Text(64)),
    ("licensed_product", 700, Text(128)),
];

type Parsed<T> = std::result::Result<T, String>;

fn number(value: &Value) -> Option<u64> {
    match value {
        Value::Bool(flag) => Some((*flag).into()),
        Value::String(text) => {
            u64::from_str_radix(text.to_lowercase().strip_prefix("0x")?, 16).ok()
        }
        _ => value.as_u64(),
    }
}

impl Field {
    fn encode(&self, value: &Value) -> Parsed<Vec<u8>> {
        let whole = |bits| format!("a whole number of {bits} bits");
        match *self {
            U32 => number(value)
                .and_then(|n| u32::try_from(n).ok())
                .map(|n| n.to_le_bytes().into())
                .ok_or(whole(32)),
            U64 => number(value)
                .map(|n| n.to_le_bytes().into())
                .ok_or(whole(64)),
            Text(size) => {
                let text = value
                    .as_str()
                    .filter(|text| text.len() < size && !text.contains('\0'));
                text.map(Vec::from)
                    .ok_or(format!("text of at most {} bytes", size - 1))
            }
            Bytes(size) => {
                let bytes = value.as_str().and_then(|text| crate::hex::parse(text).ok());
                bytes
                    .filter(|bytes| bytes.len() <= size)
                    .ok_or(format!("hex for at most {size} bytes"))
            }
        }
    }
}

fn fill_slot(slot: &mut [u8], description: &Value) -> Parsed<()> {
    let members = description.as_object().ok_or("expected an object")?;
    for (key, value) in members {
        let (_, offset, field) = FIELDS.iter().find(|field| field.0 == key).ok_or_else(|| {
            let keys: Vec<&str> = FIELDS.iter().map(|field| field.0).collect();
            format!("unknown key {key:?}; the keys are {}", keys.join(", "))
        })?;
        let bytes = field
            .encode(value)
            .map_err(|form| format!("{key:?} must be {form}"))?;
        slot[*offset..][..bytes.len()].copy_from_slice(&bytes);
    }
    match ["id", "name"]
        .iter()
        .find(|&&key| !members.contains_key(key))
    {
        Some(key) => Err(format!("{key:?} is missing")),
        None => Ok(()),
    }
}

fn from_json(text: &str) -> Parsed<Vec<u8>> {
    let types: Vec<Value> =
        serde_json::from_str(text).map_err(|e| format!("not a JSON list of vGPU types: {e}"))?;
    let mut params = vec![0; SIZE];
    params[4..HEADER].copy_from_slice(&(types.len() as u32).to_le_bytes());
    for (index, (slot, description)) in params[HEADER..]
        .chunks_mut(SLOT_SIZE)
        .zip(&types)
        .enumerate()
    {
        fill_slot(slot, description).map_err(|why| format!("type {}: {why}", index + 1))?;
    }
    Ok(params)
}

/// The parameters that a file of either form stands for, and a summary of each type in them.
fn parse(file: Vec<u8>) -> Parsed<(Vec<u8>, Vec<Value>)> {
    let params = match input::text(&file) {
        Some(text) => from_json(&text)?,
        None if file.len() == SIZE => file,
        None => {
            return Err(format!(
                "not JSON, and the binary form takes {SIZE} bytes, but got {}",
                file.len()
            ))
        }
    };
    let count = u32_at(&params, 4).unwrap_or(0) as usize;
    if count > SLOTS {
        return Err(format!(
            "{count} types, but one upload holds at most {SLOTS}"
        ));
    }
    let summary = |slot: &[u8]| {
        json!({
            "id": u32_at(slot, 0),
            "name": string_at(slot, 4, 32),
            "class": string_at(slot, 36, 32),
            "max_instances": u32_at(slot, 324),
            "fb_mib": u64_at(slot, 392).map(|bytes| bytes >> 20),
        })
    };
    let types = params[HEADER..]
        .chunks(SLOT_SIZE)
        .take(count)
        .map(summary)
        .collect();
    Ok((params, types))
}

pub fn upload(target: Target<'_>, path: &Path, replace: bool) -> Result<Output> {
    let (mut params, types) = parse(input::read(path)?).map_err(|why| input::invalid(path, why))?;
    params[0] |= u8::from(replace);
    let replaced = params[0] != 0;
    let (_, device) = target.explicit()?.open()?;
    device.call(VGPU_MGR_INTERNAL_PGPU_ADD_VGPU_TYPE, &params).map_err(|error| {
        let failure = Failure::from(error);
        match failure.kind {
            Kind::Usage => failure.hint("the driver wants terminated strings, at most 32 instances, memory sizes that fit the VRAM, and no virtual function enabled"),
            _ => failure,
        }
    })?;
    let text = format!(
        "vGPU types uploaded: {}{}\n\n",
        types.len(),
        if replaced {
            ", in place of any earlier ones"
        } else {
            ""
        }
    ) + &columns(
        &types,
        &[
            ("ID", "id"),
            ("NAME", "name"),
            ("CLASS", "class"),
            ("INSTANCES", "max_instances"),
            ("FB MiB", "fb_mib"),
        ],
    );
    Ok(Output::new(
        json!({ "uploaded": types.len(), "replaced": replaced, "types": types }),
        text,
    ))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn json_fills_the_slots_and_the_binary_form_reads_the_same() {
        let text = "\u{feff}[{\"id\": 1, \"name\": \"a\"},\r\n{\"id\": \"0x2A\", \"name\": \"b\", \"cuda\": true, \"fb_length\": 2147483648}]";
        let (params, types) = parse(text.into()).unwrap();
        assert_eq!((params.len(), u32_at(&params, 4)), (334_344, Some(2)));
        assert_eq!(u32_at(&params, 8 + 5224 + 348), Some(1));
        assert_eq!(
            types[1],
            json!({"id": 42, "name": "b", "class": "", "max_instances": 0, "fb_mib": 2048})
        );
        assert_eq!(parse(params.clone()).unwrap(), (params, types));
    }

    #[test]
    fn a_bad_file_names_the_type_and_the_key() {
        let one = |members: &str| format!(r#"[{{"id": 1, "name": "a"}}, {{{members}}}]"#);
        for (text, why) in [
            (one(r#""id": 2"#), r#"type 2: "name" is missing"#),
            (
                one(r#""id": 4294967296"#),
                r#"type 2: "id" must be a whole number of 32 bits"#,
            ),
            (
                one(r#""fb_length": -1"#),
                r#"type 2: "fb_length" must be a whole number"#,
            ),
            (
                one(&format!(r#""name": "{}""#, "x".repeat(32))),
                r#"type 2: "name" must be text of at most 31"#,
            ),
            (one(r#""nmae": "a""#), r#"type 2: unknown key "nmae""#),
            (
                json!(vec![json!({"id": 1, "name": "a"}); 65]).to_string(),
                "65 types, but",
            ),
            ("{}".into(), "not a JSON list"),
            (
                "\0\0\0".into(),
                "not JSON, and the binary form takes 334344 bytes, but got 3",
            ),
        ] {
            let error = parse(text.into()).unwrap_err();
            assert!(error.starts_with(why), "{error}");
        }
    }
}
