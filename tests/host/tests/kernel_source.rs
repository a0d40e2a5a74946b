// SPDX-License-Identifier: GPL-2.0

//! Tests that the scripts pair a Debian kernel with the source of exactly that version, even if the
//! mirror has other versions.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

const SCRIPTS: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../../scripts");

/// A stand-in for `apt-cache -c CONF`, which answers from a file `index` of "NAME VERSION" lines.
const APT_CACHE: &str = r#"#!/bin/sh
case $3 in
pkgnames) cut -d ' ' -f 1 index | sort -u ;;
madison) grep "^${4%:*} " index | sort -rV | sed 's/ / | /' ;;
esac
"#;

fn folder(name: &str, files: &[(&str, &str)]) -> PathBuf {
    let folder = Path::new(env!("CARGO_TARGET_TMPDIR")).join(name);
    for (file, text) in files {
        let path = folder.join(file);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, text).unwrap();
    }
    folder
}

/// Runs the bash command `line` in `folder`. Returns its stdout, or its stderr if it fails.
fn run(folder: &Path, line: &str) -> Result<String, String> {
    let output = Command::new("bash")
        .args(["-c", line, SCRIPTS])
        .current_dir(folder)
        .output()
        .unwrap();
    let text = |bytes| String::from_utf8(bytes).unwrap();
    match output.status.success() {
        true => Ok(text(output.stdout)),
        false => Err(text(output.stderr)),
    }
}

/// Returns the kernel and source that `scripts/apt.sh` chooses from a mirror with versions 7.3.4
/// and 7.3.10, after the packages that match the pattern `gone` have been removed.
fn chosen(gone: &str) -> Result<String, String> {
    let mut index = String::new();
    for version in ["7.3.4", "7.3.10"] {
        index += &format!("linux-source-7.3 {version}-1\n");
        for part in ["binary", "headers", "modules"] {
            index += &format!("linux-{part}-{version}+deb13-amd64 {version}-1\n");
        }
    }
    let folder = folder("archive", &[("whole", &index), ("fake", APT_CACHE)]);
    let line = format!(
        r#"grep -vE '{gone}' whole >index
        . "$0/apt.sh"
        apt-cache() {{ sh fake "$@"; }}
        release=$(newest_release amd64)
        echo "$release $(source_of "$release")""#
    );
    run(&folder, &line)
}

#[test]
fn the_newest_whole_kernel_is_taken_with_its_own_source() {
    let both = |version| {
        Ok(format!(
            "{version}+deb13-amd64 linux-source-7.3={version}-1\n"
        ))
    };
    assert_eq!(chosen("nothing"), both("7.3.10"));
    for part in ["binary", "headers", "source"] {
        assert_eq!(chosen(&format!("{part}.*10")), both("7.3.4"), "{part}");
    }
    for gone in ["source", "binary.*10|source.*4"] {
        assert!(chosen(gone).unwrap_err().contains("NVGSP_MIRROR"), "{gone}");
    }
}

#[test]
fn another_point_release_is_refused() {
    let version = "#define LINUX_VERSION_MAJOR 7\n#define LINUX_VERSION_PATCHLEVEL 3\n\
                   #define LINUX_VERSION_SUBLEVEL 4\n";
    let files = [
        ("h/include/generated/utsrelease.h", ""),
        ("h/include/generated/uapi/linux/version.h", version),
        ("s/Makefile", "VERSION = 7\nPATCHLEVEL = 3\nSUBLEVEL = 8\n"),
    ];
    let folder = folder("mismatch", &files);
    let text = run(&folder, r#""$0/prepare-debian-kernel" h s out"#).unwrap_err();
    assert!(
        text.contains("Linux 7.3.4, but the source is that of 7.3.8"),
        "{text}"
    );
}
