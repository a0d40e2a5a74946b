// SPDX-License-Identifier: GPL-2.0

//! Parses a file of vGPU types, which is either JSON or the control's whole binary structure.

use nvgsp::vgpu::{Field, Form, Types, FIELDS, MAX_TYPES, SIZE};
use nvgsp_host::input::{self, NotText};
use serde_json::Value;
use unicode_normalization::UnicodeNormalization;

/// The largest JSON file. Parsed JSON takes a hundred times the memory of its text, and 64 types
/// with every key have a tenth of this size.
const JSON_LIMIT: usize = 1 << 20;

type Parsed<T> = std::result::Result<T, String>;

/// Parses a whole number in any form that a spreadsheet or a template may produce, such as `4`,
/// `4.0`, `"0x4"` or `true`.
fn number(value: &Value) -> Option<u64> {
    // From this value up, a float may have been rounded to a different whole number.
    const EXACT: f64 = (1u64 << f64::MANTISSA_DIGITS) as f64;

    match value {
        Value::Bool(flag) => Some((*flag).into()),
        Value::String(text) => {
            let text = text.trim().to_lowercase();
            // Do not strip ".000", since the point could be a thousands separator.
            let decimal = text.strip_suffix(".0").or(text.strip_suffix(".00"));
            match text.strip_prefix("0x") {
                Some(digits) => u64::from_str_radix(digits, 16).ok(),
                None => decimal
                    .unwrap_or(&text)
                    .parse()
                    .ok()
                    .or(text.parse::<bool>().ok().map(u64::from)),
            }
        }
        _ => value.as_u64().or_else(|| {
            let float = value.as_f64()?;
            (float.fract() == 0.0 && (0.0..EXACT).contains(&float)).then_some(float as u64)
        }),
    }
}

fn encode(form: Form, value: &Value) -> Option<Vec<u8>> {
    match form {
        Form::Number(size) => {
            let bytes = number(value)?.to_le_bytes();
            let (low, high) = bytes.split_at(size);
            high.iter().all(|&byte| byte == 0).then(|| low.into())
        }
        Form::Text(_) => {
            // Names that look the same must reach the firmware as the same bytes.
            let text: String = value.as_str()?.trim().nfc().collect();
            (!text.contains('\0')).then(|| text.into())
        }
        Form::Bytes(_) => crate::hex::parse(value.as_str()?).ok(),
    }
}

fn misfit(field: &Field, value: &Value) -> String {
    let form = match field.form {
        Form::Number(size) => format!("a whole number of {} bits", 8 * size),
        Form::Text(size) => format!("text of at most {size} bytes without a NUL"),
        Form::Bytes(size) => format!("hex for at most {size} bytes"),
    };
    let given: String = value.to_string().chars().take(48).collect();
    format!("{:?} must be {form}, not {given}", field.name)
}

fn fill_slot(types: &mut Types, index: usize, description: &Value) -> Parsed<()> {
    let members = description.as_object().ok_or("expected an object")?;
    for (key, value) in members {
        let field = FIELDS
            .iter()
            .find(|field| field.name == key)
            .ok_or_else(|| {
                let keys: Vec<&str> = FIELDS.iter().map(|field| field.name).collect();
                format!("unknown key {key:?}; the keys are {}", keys.join(", "))
            })?;
        if value.is_null() {
            continue;
        }
        encode(field.form, value)
            .and_then(|bytes| types.set(index, field, &bytes))
            .ok_or_else(|| misfit(field, value))?;
    }
    match ["id", "name"]
        .iter()
        .find(|&&key| description[key].is_null())
    {
        Some(key) => Err(format!("{key:?} is missing")),
        None => Ok(()),
    }
}

fn too_many(count: usize) -> String {
    format!("{count} types, but the firmware holds at most {MAX_TYPES}")
}

fn not_json(text: &str, error: &serde_json::Error) -> String {
    if text.trim().is_empty() {
        return "the file is empty".into();
    }
    let line = text
        .lines()
        .nth(error.line().saturating_sub(1))
        .unwrap_or_default();
    let near: String = line
        .chars()
        .skip(error.column().saturating_sub(30))
        .take(60)
        .collect();
    format!(
        "not a JSON list of vGPU types: {error}, near {:?}",
        near.trim()
    )
}

fn from_json(text: &str) -> Parsed<Types> {
    if text.len() > JSON_LIMIT {
        return Err(format!(
            "larger than {} MiB, the limit for a JSON list of types",
            JSON_LIMIT >> 20
        ));
    }
    let descriptions: Vec<Value> = serde_json::from_str(text).map_err(|e| not_json(text, &e))?;
    let mut types = Types::zeroed(descriptions.len()).map_err(too_many)?;
    for (index, description) in descriptions.iter().enumerate() {
        fill_slot(&mut types, index, description)
            .map_err(|why| format!("type {}: {why}", index + 1))?;
    }
    Ok(types)
}

/// Parses the contents of a file of vGPU types, in JSON or in binary form.
pub fn parse(file: &[u8]) -> Parsed<Types> {
    match (input::text(file), file.try_into()) {
        (Ok(text), _) => from_json(&text),
        (Err(NotText::Binary), Ok(params)) => Types::from_params(params).map_err(too_many),
        (Err(NotText::Binary), Err(_)) => Err(format!(
            "not JSON, and the binary form takes {SIZE} bytes, but got {}",
            file.len()
        )),
        (Err(code_page), _) => Err(code_page.to_string()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::commands::vgpu::summaries;
    use nvgsp::bytes::u32_at;
    use serde_json::json;

    #[test]
    fn json_fills_the_slots_and_the_binary_form_reads_the_same() {
        let text = "\u{feff}[{\"id\": 1, \"name\": \"a\"},\r\n{\"id\": \"0x2A\", \"name\": \"b\", \"cuda\": true, \"fb_length\": 2147483648}]";
        let upload = parse(text.as_bytes()).unwrap();
        let (params, types) = (upload.params(), summaries(&upload));
        assert_eq!((params.len(), u32_at(params, 4)), (334_344, Some(2)));
        assert_eq!(u32_at(params, 8 + 5224 + 348), Some(1));
        assert_eq!(
            types[1],
            json!({"id": 42, "name": "b", "class": "", "max_instances": 0, "fb_mib": 2048})
        );
        assert_eq!(parse(params).unwrap(), upload);
    }

    #[test]
    fn a_number_is_read_only_where_it_is_certain() {
        let read = |text: &str| number(&serde_json::from_str(text).unwrap());
        for text in [
            "4",
            "4.0",
            "0.4e1",
            r#""4""#,
            r#"" 04 ""#,
            r#""4.0""#,
            r#""0X4""#,
        ] {
            assert_eq!(read(text), Some(4), "{text}");
        }
        assert_eq!(read(r#""TRUE""#), Some(1));
        assert_eq!(read(r#""18446744073709551615""#), Some(u64::MAX));
        for text in [
            "4.5",
            "-4.0",
            "9007199254740993.0",
            "1e30",
            r#""4.000""#,
            r#""4,096""#,
            r#""""#,
            "null",
        ] {
            assert_eq!(read(text), None, "{text}");
        }
    }

    #[test]
    fn spaces_nulls_and_the_form_of_an_accent_change_nothing() {
        let plain = parse(r#"[{"id": 1, "name": "Café"}]"#.as_bytes());
        assert!(plain.is_ok());
        assert_eq!(
            parse(br#"[{"id": 1, "name": " Cafe\u0301 ", "heads": null}]"#),
            plain
        );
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
            (
                one(r#""id": null, "name": "b""#),
                r#"type 2: "id" is missing"#,
            ),
            ("\n".into(), "the file is empty"),
            (
                "[\n NaN]".into(),
                r#"not a JSON list of vGPU types: expected value at line 2 column 2, near "NaN]""#,
            ),
            ("{}".into(), "not a JSON list"),
            (
                "\0\0\0".into(),
                "not JSON, and the binary form takes 334344 bytes, but got 3",
            ),
        ] {
            let error = parse(text.as_bytes()).unwrap_err();
            assert!(error.starts_with(why), "{error}");
        }
    }
}
