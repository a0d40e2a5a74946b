// SPDX-License-Identifier: GPL-2.0

//! `scripts/check-layers` reports a forbidden import, and never passes a rule that it cannot apply.

use std::fs;
use std::path::Path;
use std::process::Command;

const ROOT: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../..");

/// Returns the script's errors for a copy of `src/gsp` that the shell line `change` has edited.
fn errors_after(change: &str) -> String {
    let copy = Path::new(env!("CARGO_TARGET_TMPDIR")).join("layers");
    let _ = fs::remove_dir_all(&copy);
    let line = format!(
        r#"cp -r "$0/src/gsp" "$1" && cd "$1" && {change} && exec "$0/scripts/check-layers" ."#
    );
    let mut shell = Command::new("sh");
    let output = shell.args(["-c", &line, ROOT]).arg(copy).output().unwrap();
    assert_eq!(output.status.success(), output.stderr.is_empty());
    String::from_utf8(output.stderr).unwrap()
}

#[test]
fn every_broken_or_unusable_rule_is_reported() {
    assert_eq!(errors_after("true"), "");
    for (change, error) in [
        ("echo 'use crate::gsp::rm;' >rpc/new.rs", "rpc may use none"),
        ("mv rpc.rs queue.rs", "rpc.rs, which does not exist"),
        ("mv supervisor.rs x.rs", "supervisor.rs, which does not"),
        ("ln -s missing rm/new.rs", "cannot search src/gsp/rm"),
    ] {
        let errors = errors_after(change);
        assert!(errors.contains(error), "after `{change}`: {errors}");
    }
}
