// SPDX-License-Identifier: GPL-2.0

//! Parses the declarations in our firmware headers. Each has a comment that names its counterpart
//! in NVIDIA's headers, in the format that `bindings.h` describes.

/// Where a constant comes from.
pub(super) enum Origin<'a> {
    Listed(&'a str),
    Unlisted(&'a str),
    Ours,
}

pub(super) struct Constant<'a> {
    pub(super) name: &'a str,
    /// A constant expression in C.
    pub(super) value: &'a str,
    pub(super) origin: Origin<'a>,
}

pub(super) enum Meaning<'a> {
    /// The field corresponds to the field at this path in NVIDIA's structure.
    Field(&'a str),
    Padding,
    Opaque,
}

pub(super) struct Struct<'a> {
    pub(super) name: &'a str,
    pub(super) theirs: &'a str,
    /// Whether the reference has NVIDIA's structure.
    pub(super) is_listed: bool,
    pub(super) fields: Vec<Field<'a>>,
}

pub(super) struct Field<'a> {
    pub(super) name: &'a str,
    pub(super) meaning: Meaning<'a>,
}

#[derive(Default)]
pub(super) struct Declarations<'a> {
    pub(super) constants: Vec<Constant<'a>>,
    pub(super) structs: Vec<Struct<'a>>,
}

/// Parses `text`. Fails on any line that it does not understand, so that nothing goes unchecked.
pub(super) fn parse(text: &str) -> Result<Declarations<'_>, String> {
    let mut found = Declarations::default();
    for line in text.lines() {
        parse_line(line, &mut found).ok_or_else(|| format!("not accounted for: {line}"))?;
    }
    Ok(found)
}

fn parse_line<'a>(line: &'a str, found: &mut Declarations<'a>) -> Option<()> {
    let (code, comment) = line.split_once("/*").unwrap_or((line, ""));
    let comment = comment.trim_end_matches("*/").trim();
    let mut constant = |name, value| {
        let origin = match comment.split_once(": ")? {
            ("NV", name) => Origin::Listed(name),
            ("NV, unlisted", name) => Origin::Unlisted(name),
            ("ours", _) => Origin::Ours,
            _ => return None,
        };
        found.constants.push(Constant {
            name,
            value,
            origin,
        });
        Some(())
    };

    match code.split_whitespace().collect::<Vec<_>>()[..] {
        [] | ["*" | "*/" | "#ifndef" | "#endif" | "#include", ..] => {}
        ["#define", _] | ["enum", _, "{"] | ["};"] | ["}", "__attribute__((packed));"] => {}
        ["#define", name, _, ..] | [name, "=", _] => constant(name, name)?,
        ["static", "const", "__u64", name, "=", value] => constant(name, value.strip_suffix(';')?)?,
        ["struct", name, "{"] => found.structs.push(Struct {
            name,
            theirs: (comment.strip_prefix("NV: ")).or(comment.strip_prefix("NV, unlisted: "))?,
            is_listed: comment.starts_with("NV: "),
            fields: Vec::new(),
        }),
        ["struct", _, declarator] | [_, declarator] => {
            let name = declarator.strip_suffix(';')?.split('[').next()?;
            let meaning = match name.trim_end_matches(|c: char| c.is_ascii_digit()) {
                "pad" => Meaning::Padding,
                "opaque" => Meaning::Opaque,
                _ => Meaning::Field(comment.strip_prefix("NV: ")?),
            };
            found
                .structs
                .last_mut()?
                .fields
                .push(Field { name, meaning });
        }
        _ => return None,
    }
    Some(())
}
