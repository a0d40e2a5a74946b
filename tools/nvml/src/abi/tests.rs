// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Compares the library's constants, return codes and structure layouts with nvidia-ml-py's.

use super::{CONSTANTS, STRUCTURES};
use crate::testing::reference;

pub struct Structure {
    pub name: &'static str,
    pub size: usize,
    /// The name and value of its version word, if it has one.
    pub version: &'static [(&'static str, u32)],
    /// The name, offset and size of each field.
    pub fields: &'static [(&'static str, usize, usize)],
}

/// Asserts that `reference.py describe` prints the same line for the name that starts each line.
fn assert_described_alike(ours: &[String]) {
    let names = ours.iter().filter_map(|line| line.split(' ').next());
    let theirs = reference(["describe"].into_iter().chain(names));
    assert_eq!(theirs.len(), ours.len());
    for (ours, theirs) in ours.iter().zip(&theirs) {
        assert_eq!(ours, theirs);
    }
}

#[test]
fn constants_are_nvidia_ml_py_s() {
    let line = |(name, value): &(&str, u64)| format!("{name} {value}");
    assert_described_alike(&CONSTANTS.iter().map(line).collect::<Vec<_>>());
}

#[test]
fn return_codes_are_nvidia_ml_py_s() {
    let line = |error| {
        let mut name = String::from("NVML_ERROR");
        for letter in format!("{error:?}").chars() {
            name.extend(letter.is_uppercase().then_some('_'));
            name.push(letter.to_ascii_uppercase());
        }
        format!("{name} {}", error as u32)
    };
    let success = format!("NVML_SUCCESS {}", crate::error::code(&Ok(())));
    assert_described_alike(
        &crate::error::all()
            .map(line)
            .chain([success])
            .collect::<Vec<_>>(),
    );
}

#[test]
fn structures_are_nvidia_ml_py_s() {
    let mut lines = Vec::new();
    for structure in STRUCTURES {
        let mut line = format!("{} {}", structure.name, structure.size);
        for (name, offset, size) in structure.fields {
            let name = name.trim_start_matches("r#").replace('_', "");
            line += &format!(" {name}:{offset}:{size}");
        }
        lines.push(line);
        lines.extend(
            structure
                .version
                .iter()
                .map(|(name, word)| format!("{name} {word}")),
        );
    }
    assert_described_alike(&lines);
}
