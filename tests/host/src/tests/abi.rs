// SPDX-License-Identifier: GPL-2.0

//! Checks our C headers for the firmware against layouts that were measured from NVIDIA's headers.
//!
//! Each size, offset and constant becomes a static assertion for the C compiler. bindgen's own
//! assertions then check that the Rust types match the C types.

mod header;

use super::corpus;
use header::{Constant, Meaning, Origin, Struct};
use serde_json::{json, Value};
use std::{
    fs,
    io::Write,
    process::{Command, Stdio},
};

const REFERENCE: &str = "reference/abi-570.144.json";

/// Returns all our firmware headers as one text. Their order does not matter.
fn headers() -> String {
    let folder = concat!(env!("CARGO_MANIFEST_DIR"), "/../../bindings/r570_144");
    let files = fs::read_dir(folder).unwrap();
    files
        .map(|file| fs::read_to_string(file.unwrap().path()).unwrap())
        .collect()
}

/// Returns the name, offset and size of each field of NVIDIA's structure `name`.
fn fields<'a>(reference: &'a Value, name: &str) -> Result<Vec<(&'a str, u64, u64)>, String> {
    let list = reference["structs"][name]["fields"].as_array();
    let number = |value: &Value| value.as_u64().unwrap();
    Ok(list
        .ok_or(format!("the reference has no structure {name}"))?
        .iter()
        .map(|f| {
            (
                f["name"].as_str().unwrap(),
                number(&f["offset"]),
                number(&f["size"]),
            )
        })
        .collect())
}

/// Returns the offset and size of the field at `path` in NVIDIA's structure `name`.
fn locate(reference: &Value, name: &str, path: &str) -> Result<(u64, u64), String> {
    let (outer, inner) = path.split_once('/').unwrap_or((path, ""));
    let (_, offset, size) = fields(reference, name)?
        .into_iter()
        .find(|field| field.0 == outer)
        .ok_or(format!("{name} has no field {outer}"))?;
    let Some((inner_type, inner_path)) = inner.split_once('.') else {
        return Ok((offset, size));
    };
    if reference["structs"][inner_type]["size"] != size {
        return Err(format!("{name}.{outer} is no {inner_type}"));
    }
    let (inner_offset, size) = locate(reference, inner_type, inner_path)?;
    Ok((offset + inner_offset, size))
}

/// Conditions in C, each with the message to show if it is false.
type Assertions = Vec<(String, String)>;

fn assert_constant(reference: &Value, ours: &Constant<'_>) -> Result<Assertions, String> {
    let Constant { name, value, .. } = ours;
    let listed = |theirs: &str| reference["constants"][theirs].as_u64();
    match ours.origin {
        Origin::Listed(theirs) => {
            let expected = listed(theirs).ok_or(format!("the reference has no {theirs}"))?;
            Ok(vec![(
                format!("({value}) == {expected}ULL"),
                format!("{name} is not {expected}"),
            )])
        }
        Origin::Unlisted(theirs) if listed(theirs).is_some() => Err(format!("{theirs} is listed")),
        Origin::Unlisted(_) | Origin::Ours => Ok(Vec::new()),
    }
}

fn assert_struct(reference: &Value, ours: &Struct<'_>) -> Result<Assertions, String> {
    let Struct { name, theirs, .. } = ours;
    if !ours.is_listed {
        return match fields(reference, theirs) {
            Ok(_) => Err(format!("{theirs} is listed")),
            Err(_) => Ok(Vec::new()),
        };
    }
    let their_fields = fields(reference, theirs)?;
    let total = &reference["structs"][theirs]["size"];
    let mut all = vec![(
        format!("sizeof(struct {name}) == {total}"),
        format!("{name} is not {total} bytes"),
    )];

    for field in &ours.fields {
        let what = format!("{name}.{}", field.name);
        let offset = format!("__builtin_offsetof(struct {name}, {})", field.name);
        let size = format!("sizeof(((struct {name} *)0)->{})", field.name);
        match field.meaning {
            Meaning::Field(path) => {
                let (at, bytes) = locate(reference, theirs, path)?;
                all.push((
                    format!("{offset} == {at}"),
                    format!("{what} is not at {at}"),
                ));
                all.push((
                    format!("{size} == {bytes}"),
                    format!("{what} is not {bytes} bytes"),
                ));
            }
            Meaning::Padding => all.extend(their_fields.iter().map(|(hidden, at, bytes)| {
                let apart = format!("{offset} + {size} <= {at} || {offset} >= {at} + {bytes}");
                (apart, format!("{what} hides {hidden}"))
            })),
            Meaning::Opaque => {}
        }
    }
    Ok(all)
}

/// Compares `headers` with NVIDIA's layouts in `reference`. The error lists the differences.
fn compare(headers: &str, reference: &Value) -> Result<(), String> {
    let ours = header::parse(headers)?;
    let constants = ours.constants.iter().map(|c| assert_constant(reference, c));
    let structs = ours.structs.iter().map(|s| assert_struct(reference, s));
    let mut source = headers.to_owned();
    for assertions in constants.chain(structs) {
        for (condition, failure) in assertions? {
            source += &format!("_Static_assert({condition}, \"{failure}\");\n");
        }
    }

    // `cc` is always installed, since Cargo links with it.
    let mut cc = Command::new("cc")
        .args(["-fsyntax-only", "-xc", "-"])
        .stdin(Stdio::piped())
        .stderr(Stdio::piped())
        .spawn()
        .expect("cannot run cc");
    cc.stdin
        .take()
        .unwrap()
        .write_all(source.as_bytes())
        .unwrap();
    let output = cc.wait_with_output().unwrap();
    if output.status.success() {
        Ok(())
    } else {
        Err(String::from_utf8_lossy(&output.stderr).into_owned())
    }
}

#[test]
fn headers_match_the_reference() {
    let Some(path) = corpus("abi::headers_match_the_reference", REFERENCE) else {
        return;
    };
    let reference = serde_json::from_slice(&fs::read(path).unwrap()).unwrap();
    compare(&headers(), &reference).unwrap_or_else(|differences| panic!("{differences}"));
}

/// Checks that the comparison with NVIDIA's layouts covers every declaration that bindgen found.
#[test]
fn every_declaration_names_its_origin() {
    let headers = headers();
    let ours = header::parse(&headers).unwrap();
    let uapi = |name: &str| {
        let name = name.to_lowercase();
        name.starts_with("nvgsp_") || name.starts_with("fwctl_")
    };
    let mut generated: Vec<_> = include_str!("../../../../build/bindings.rs")
        .lines()
        .filter_map(|line| {
            let line = line.trim_start();
            let rest = line
                .strip_prefix("pub const ")
                .or(line.strip_prefix("pub struct "))?;
            rest.split([':', ' ']).next().filter(|name| !uapi(name))
        })
        .collect();
    let constants = ours.constants.iter().map(|constant| constant.name);
    let mut seen: Vec<_> = constants
        .chain(ours.structs.iter().map(|s| s.name))
        .collect();
    generated.sort_unstable();
    seen.sort_unstable();
    assert!(!seen.is_empty());
    assert_eq!(seen, generated);
}

#[test]
fn each_kind_of_difference_is_caught() {
    const HEADER: &str = "
        #include <linux/types.h>
        #define LIMIT 7 /* NV: Limit */
        #define EXTRA 1 /* NV, unlisted: Extra */
        static const __u64 MAGIC = 0xff00000000000000ULL; /* NV: Magic */
        enum kind {
            FIRST = 3, /* NV: First */
        };
        struct pair { /* NV: Pair */
            __u8 flag; /* NV: bFlag */
            __u8 pad0[3];
            __u32 word; /* NV: inner/Inner.value */
            __u8 opaque0[4];
        };
    ";
    let field = |name, offset, size| json!({ "name": name, "offset": offset, "size": size });
    let reference = json!({
        "constants": { "Limit": 7, "First": 3, "Magic": 0xff_u64 << 56 },
        "structs": {
            "Inner": { "size": 4, "fields": [field("value", 0, 4)] },
            "Pair": {
                "size": 12,
                "fields": [field("bFlag", 0, 1), field("inner", 4, 4), field("rest", 8, 4)],
            },
        },
    });
    assert_eq!(compare(HEADER, &reference), Ok(()));

    for (from, to, complaint) in [
        ("LIMIT 7", "LIMIT 8", "LIMIT is not 7"),
        ("FIRST = 3", "FIRST = 4", "FIRST is not 3"),
        ("0xff0", "0xfe0", "MAGIC is not"),
        ("opaque0[4]", "opaque0[8]", "pair is not 12 bytes"),
        ("pad0[3]", "pad0[7]", "pair.word is not at 4"),
        ("__u32 word", "__u16 word", "pair.word is not 4 bytes"),
        ("opaque0", "pad1", "pair.pad1 hides rest"),
        ("NV: Limit", "NV: Other", "the reference has no Other"),
        ("NV: Pair", "NV: Other", "no structure Other"),
        ("NV: bFlag", "NV: other", "Pair has no field other"),
        ("inner/Inner", "inner/Pair", "Pair.inner is no Pair"),
        ("unlisted: Extra", "unlisted: Limit", "Limit is listed"),
        ("/* NV: Limit */", "", "not accounted for"),
        ("/* NV: First */", "", "not accounted for"),
        ("/* NV: Pair */", "", "not accounted for"),
        ("/* NV: bFlag */", "", "not accounted for"),
    ] {
        let found = compare(&HEADER.replace(from, to), &reference).expect_err(complaint);
        assert!(found.contains(complaint), "not \"{complaint}\": {found}");
    }
}
