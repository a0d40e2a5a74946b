// SPDX-License-Identifier: GPL-2.0

//! What runs on the host: `gpu-model`, `nvgsp-trial` and the NVML library.

use super::facts::Facts;
use super::release::{make, on_host, program};
use anyhow::{ensure, Result};
use std::process::Command;
use vm::parts::checkout;

/// Its commands and flags, and the names that `--chip`, `--fault` and `FAULT=` take.
pub fn gpu_model() -> Result<Facts> {
    let model = program("gpu-model")?;
    let run = |line: &str| on_host(Command::new(&model).args(line.split(' ').skip(1)));
    let mut facts = Facts::default();
    facts.add_commands("gpu-model", run)?;
    for list in ["chip", "fault"] {
        for line in run(&format!("gpu-model {list}s"))?.lines() {
            let name = line.split(' ').next().unwrap_or_default();
            facts.add(format!("{list} {name}"));
        }
    }
    Ok(facts)
}

/// Its flags. With neither that QEMU nor that GPU, all lines that it understands end alike.
pub fn launcher() -> Result<Facts> {
    let (launcher, mut facts) = (program("nvgsp-trial")?, Facts::default());
    let run = |flags: &str| {
        let mut command = Command::new(&launcher);
        command.args(flags.split(' ')).arg("ffff:ff:1f.7");
        command.current_dir(checkout().join("build/test")).output()
    };
    let plain = run("--qemu ./none")?;
    ensure!(run("--qemu ./none --nonsense")? != plain, "{plain:?}");
    facts.add(format!("a trial that cannot start has {}", plain.status));
    for flags in [
        "--qemu=./none",
        "--qemu ./none --output .",
        "--qemu ./none --output=.",
        "--qemu ./none --trace trace",
        "--qemu ./none --trace=trace",
    ] {
        if run(flags)? == plain {
            facts.add(format!("takes \"{flags}\""));
        }
    }
    for flag in ["-h", "--help"] {
        let help = on_host(Command::new(&launcher).arg(flag))?;
        let words = help.split([' ', '\n', '[', ',']);
        for named in words.filter(|word| word.starts_with("--")) {
            facts.add(format!("{flag} names {named}"));
        }
    }
    Ok(facts)
}

/// The library's exports.
pub fn nvml() -> Result<Facts> {
    make(&["nvml"])?;
    let list = ["-DP", "--defined-only", "build/libnvidia-ml.so.1"];
    let mut facts = Facts::default();
    for line in on_host(Command::new("nm").args(list))?.lines() {
        if let Some((name, _)) = line.split_once(" T ") {
            facts.add(name.into());
        }
    }
    Ok(facts)
}
