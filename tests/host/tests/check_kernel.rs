// SPDX-License-Identifier: GPL-2.0

//! Tests that `make module KDIR=` refuses an unsuitable kernel or compiler, and says what is
//! missing.

use std::fs;
use std::path::Path;
use std::process::Command;

const SCRIPT: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../../scripts/check-kernel");
const RELEASE: &str = "include/generated/utsrelease.h";
const METADATA: &str = "rust/libkernel.rmeta";
const OPTIONS: [&str; 7] = [
    "64BIT",
    "MODULES",
    "PCI",
    "PCI_MSI",
    "RUST",
    "RUST_FW_LOADER_ABSTRACTIONS",
    "FWCTL",
];

/// Sets up a fake kernel directory and compilers that are all suitable, runs the shell command
/// `spoil` there, and returns the errors that `scripts/check-kernel` then prints.
fn complaints(name: &str, spoil: &str) -> String {
    let kdir = Path::new(env!("CARGO_TARGET_TMPDIR")).join(name);
    let config = OPTIONS
        .map(|option| format!("CONFIG_{option}=y\n"))
        .concat()
        + "CONFIG_RUSTC_VERSION_TEXT=\"rustc 1.85.1\"\n";
    for (file, text) in [
        (".config", &*config),
        (RELEASE, "#define UTS_RELEASE \"7.3.4\"\n"),
        (METADATA, ""),
        ("rustc", "#!/bin/sh\necho rustc 1.85.1\n"),
        ("bindgen", "#!/bin/sh\necho bindgen 0.72.0\n"),
    ] {
        let path = kdir.join(file);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, text).unwrap();
    }
    let line = format!("chmod +x rustc bindgen && {spoil} && exec \"$0\" .");
    let output = Command::new("sh")
        .args(["-c", &line])
        .arg(SCRIPT)
        .envs([("RUSTC", "./rustc"), ("BINDGEN", "./bindgen")])
        .current_dir(kdir)
        .output()
        .unwrap();
    assert_eq!(output.status.success(), output.stderr.is_empty());
    String::from_utf8(output.stderr).unwrap()
}

#[test]
fn a_suitable_kernel_passes() {
    assert_eq!(complaints("suitable", "true"), "");
}

#[test]
fn each_problem_is_named() {
    let options = OPTIONS.map(|option| {
        let spoil = format!("sed -i /_{option}=/d .config");
        (spoil, format!("lacks CONFIG_{option}"))
    });
    let others = [
        ("rm .config".into(), "install the kernel's headers"),
        (format!("sed -i s/7.3.4/7.30/ {RELEASE}"), "this is 7.30"),
        (format!("rm {METADATA}"), METADATA),
        ("sed -i s/85/95/ rustc".into(), "1.85.1; found rustc 1.95.1"),
        ("rm bindgen".into(), "0.71.1 or later is needed; found none"),
        ("sed -i s/72/69/ bindgen".into(), "found bindgen 0.69.0"),
    ];
    let others = others.map(|(spoil, named)| (spoil, named.to_owned()));
    for (spoil, named) in options.into_iter().chain(others) {
        let text = complaints("lacking", &spoil);
        assert!(text.contains(&named), "after `{spoil}`: {text}");
        assert_eq!(text.lines().count(), 1, "{text}");
    }
}

#[test]
fn a_kernel_that_nvgsp_cannot_serve_is_named_at_its_installation() {
    let script =
        include_str!("../../../packaging/nvgsp-dkms/kernel-postinst").replace("@SERIES@", "7.3");
    for (release, named) in [
        ("7.3.4+deb13-amd64", false),
        ("7.4.1+deb13-amd64", true),
        ("7.30.0", true),
    ] {
        let output = Command::new("/bin/sh")
            .args(["-c", &script, "postinst", release])
            .output()
            .unwrap();
        assert!(output.status.success() && output.stdout.is_empty());
        assert_eq!(
            String::from_utf8_lossy(&output.stderr).contains(release),
            named
        );
    }
}
