// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Tests of the built library, and a helper that runs nvidia-ml-py.

use std::collections::BTreeSet;
use std::path::Path;
use std::process::{Command, Stdio};

const LIBRARY: &str = "build/libnvidia-ml.so.1";

fn checkout() -> &'static Path {
    // Cargo and `make test` both start a test in its package.
    Path::new("../..")
}

/// Runs a command in the root of the checkout, and returns the lines that it prints.
fn run<'a>(command: impl IntoIterator<Item = &'a str>) -> Vec<String> {
    let output = Command::new("env")
        .args(command)
        .current_dir(checkout())
        .stderr(Stdio::inherit())
        .output()
        .unwrap();
    assert!(output.status.success(), "{}", output.status);
    let text = String::from_utf8(output.stdout).unwrap();
    text.lines().map(String::from).collect()
}

/// Runs `reference.py` and returns its output. It runs in a root without sysfs, so it sees no
/// driver.
pub fn reference<'a>(arguments: impl IntoIterator<Item = &'a str>) -> Vec<String> {
    let root = run(["scripts/monitors"]).concat();
    let path = format!("PYTHONPATH={root}/usr/lib/python3/dist-packages");
    let mut command = vec![
        "scripts/in-root",
        &path,
        "python3",
        "tools/nvml/reference.py",
    ];
    for argument in arguments {
        command.push(argument);
    }
    run(command)
}

fn build() {
    run(["make", "--silent", "nvml"]);
}

/// Before `nvmlInit()`, only unimplemented functions return `NOT_SUPPORTED`, which identifies them.
#[test]
fn every_function_exists_and_the_manual_lists_those_that_answer() {
    build();
    let mut answering = BTreeSet::from(["nvmlErrorString".to_owned()]);
    let results = reference(["call", LIBRARY]);
    assert!(results.len() > 400, "{results:?}");
    for line in &results {
        let (name, result) = line.split_once(' ').unwrap();
        let expected = match name {
            _ if result == "NVML_ERROR_NOT_SUPPORTED" => continue,
            "nvmlInit" | "nvmlInitWithFlags" => "NVML_ERROR_DRIVER_NOT_LOADED",
            _ => "NVML_ERROR_UNINITIALIZED",
        };
        assert_eq!(result, expected, "{name}");
        answering.insert(name.split("_v").next().unwrap().to_owned());
    }

    let page = std::fs::read_to_string(checkout().join("Documentation/monitoring.rst")).unwrap();
    let rows = page.lines().filter(|line| line.contains(" | "));
    let literals = rows.flat_map(|row| row.split("``").skip(1).step_by(2));
    let listed = literals.filter_map(|name| match name {
        _ if name.starts_with("nvml") => Some(name.to_owned()),
        _ if name.starts_with("Get") => Some(format!("nvmlDevice{name}")),
        _ => None,
    });
    let differences: Vec<_> = (&listed.collect() ^ &answering).into_iter().collect();
    assert_eq!(differences, [""; 0]);
}

#[test]
fn the_library_has_nvml_s_name_and_needs_glibc_2_34_at_most() {
    build();
    let headers = run(["scripts/in-root", "objdump", "--private-headers", LIBRARY]);
    let words: Vec<_> = headers
        .iter()
        .flat_map(|line| line.split_whitespace())
        .collect();
    assert!(words
        .windows(2)
        .any(|pair| pair == ["SONAME", "libnvidia-ml.so.1"]));
    let minor = |word: &&str| {
        word.strip_prefix("GLIBC_2.")?
            .split('.')
            .next()?
            .parse()
            .ok()
    };
    let newest: u32 = words.iter().filter_map(minor).max().unwrap();
    assert!(newest <= 34, "it needs glibc 2.{newest}");
}
