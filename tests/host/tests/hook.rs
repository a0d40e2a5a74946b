// SPDX-License-Identifier: GPL-2.0

//! Runs `packaging/hook` under each shell that hosts have as `/bin/sh`.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Output};

const TOP: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../..");

/// Returns the command lines of dash, bash and BusyBox's shell.
fn shells() -> [Vec<String>; 3] {
    let toolchain = Command::new(format!("{TOP}/scripts/toolchain")).output();
    let root = String::from_utf8(toolchain.unwrap().stdout).unwrap();
    let busybox = format!("{}/usr/bin/busybox", root.trim());
    [
        vec!["/bin/dash".into()],
        vec!["/bin/bash".into()],
        vec![busybox, "sh".into()],
    ]
}

fn write(root: &Path, path: &str, text: &str) -> PathBuf {
    let path = root.join(path);
    fs::create_dir_all(path.parent().unwrap()).unwrap();
    fs::write(&path, text).unwrap();
    path
}

fn run(shell: &[String], root: &Path, phase: &str, config: &str) -> Output {
    let script = fs::read_to_string(format!("{TOP}/packaging/hook")).unwrap();
    let script = script.replace("/etc/", &format!("{}/etc/", root.display()));
    let file = write(root, "etc/pve/qemu-server/100.conf", config);
    Command::new(&shell[0])
        .args(&shell[1..])
        .args(["-c", &script, "hook", "100", phase])
        .env("PATH", root.join("bin"))
        .stdin(fs::File::open(file).unwrap())
        .output()
        .unwrap()
}

#[test]
fn backslashes_in_a_configuration_stay_text() {
    let root = Path::new(env!("CARGO_TARGET_TMPDIR")).join("hook-backslashes");
    let gspctl = write(&root, "bin/gspctl", "#!/bin/sh\ncat >&2\nexit 10\n");
    fs::set_permissions(gspctl, fs::Permissions::from_mode(0o755)).unwrap();
    for shell in shells() {
        for text in [r"CORP\carol", r"C:\cfg", r"C:\backup", r"\0101\n%s"] {
            let xml = format!("<domain><description>{text}</description><hostdev/></domain>\n");
            let proxmox = format!("#{text}\nhostpci0: 01:00\n");
            for (phase, config) in [("prepare", xml), ("pre-start", proxmox)] {
                let output = run(&shell, &root, phase, &config);
                let seen = String::from_utf8_lossy(&output.stderr);
                assert_eq!(seen, config, "{shell:?}");
                assert_eq!(output.status.code(), Some(1), "{shell:?}: {config}");
            }
        }
    }
}
