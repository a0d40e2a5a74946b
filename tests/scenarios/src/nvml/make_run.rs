// SPDX-License-Identifier: GPL-2.0

//! Tests the way a user tries an NVML client: `make run` or `make shell`, with `FILES=` and the
//! guest's `fault` command.

use anyhow::{ensure, Result};
use rustix::pty::{self, OpenptFlags};
use rustix::termios::{tcsetwinsize, Winsize};
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};
use std::{fs, thread};
use vm::parts::checkout;

const CLIENT: &str = r#"
#include <dlfcn.h>
#include <stdio.h>
int main(void) {
    void *nvml = dlopen("libnvidia-ml.so.1", RTLD_NOW);
    if (!nvml) return puts(dlerror());
    int (*init)(void) = dlsym(nvml, "nvmlInit_v2");
    int (*count)(unsigned *) = dlsym(nvml, "nvmlDeviceGetCount_v2");
    unsigned gpus;
    return init() || count(&gpus) || printf("NVML counts %u\n", gpus) < 0;
}
"#;

const LINE: &str = "set -e; cat /files/data/inner/note; gspctl exec /files/client
    fault no-such-thing || echo status $?
    fault xid 09:00.0 || echo status $?
    fault list | grep -c '^  xid '
    fault xid=2 01:00.0
    until grep -x 2 /sys/bus/pci/devices/0000:01:00.0/nvgsp/xid_count; do sleep 0.1; done";

pub fn run() -> Result<()> {
    let folder = checkout().join("build/test/files");
    fs::create_dir_all(folder.join("data/inner"))?;
    fs::write(folder.join("data/inner/note"), "a note\n")?;
    fs::write(folder.join("line"), LINE)?;
    fs::write(folder.join("client.c"), CLIENT)?;
    let mut gcc = Command::new("gcc");
    gcc.args(["-o", "client", "client.c"]).current_dir(&folder);
    ensure!(gcc.status()?.success(), "cannot compile the client");

    let files = ["client", "data", "line"].map(|name| format!("build/test/files/{name}"));
    let output = Command::new("make")
        .args([
            "--silent",
            "run",
            "CHIP=gh100",
            "CMD=timeout 60 sh /files/line",
        ])
        .arg(format!("FILES={}", files.join(",")))
        .current_dir(checkout())
        .output()?;
    let errors = String::from_utf8_lossy(&output.stderr);
    ensure!(output.status.success(), "{errors}");
    assert_eq!(
        String::from_utf8(output.stdout)?,
        "a note\nNVML counts 1\nstatus 2\nstatus 2\n1\n2\n"
    );
    for text in ["unknown fault \"no-such-thing\"", "no model at \"09:00.0\""] {
        ensure!(errors.contains(text), "{errors}");
    }
    Ok(())
}

/// Checks that `make shell` passes the terminal's size to the guest. btop exits if the size is
/// unknown.
pub fn shell() -> Result<()> {
    let flags = OpenptFlags::RDWR | OpenptFlags::NOCTTY | OpenptFlags::CLOEXEC;
    let keyboard = pty::openpt(flags)?;
    pty::unlockpt(&keyboard)?;
    let terminal = pty::ioctl_tiocgptpeer(&keyboard, flags)?;
    let size = Winsize {
        ws_row: 33,
        ws_col: 101,
        ws_xpixel: 0,
        ws_ypixel: 0,
    };
    tcsetwinsize(&terminal, size)?;

    let screen = checkout().join("build/test/shell.screen");
    let mut make = Command::new("make")
        .args(["--silent", "shell", "CHIP=gh100", "PEER=none"])
        .current_dir(checkout())
        .stdin(Stdio::from(terminal))
        .stdout(fs::File::create(&screen)?)
        .stderr(fs::File::create(screen.with_extension("errors"))?)
        .spawn()?;
    // Keep typing the command, because input is lost until the guest's shell has started.
    let start = Instant::now();
    while make.try_wait()?.is_none() && start.elapsed() < Duration::from_secs(600) {
        let _ = rustix::io::write(&keyboard, b"stty size; exit\n");
        thread::sleep(Duration::from_secs(1));
    }
    make.kill()?;
    let shown = fs::read_to_string(screen)?;
    ensure!(
        make.wait()?.success() && shown.contains("33 101"),
        "{shown}"
    );
    Ok(())
}
