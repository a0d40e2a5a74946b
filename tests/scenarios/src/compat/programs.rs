// SPDX-License-Identifier: GPL-2.0

//! Collects facts about the programs that run on the host: `gpu-model`, `nvgsp-trial` and the NVML
//! library.

use super::facts::Facts;
use super::release::{make, on_host, program};
use anyhow::{ensure, Result};
use std::process::Command;
use vm::parts::checkout;

/// Returns facts for `gpu-model`'s commands and flags, and for the names of its chips and faults.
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

/// Returns facts for the flags of `nvgsp-trial`. It is given a QEMU and a GPU that do not exist, so
/// every command line that it accepts fails with the same output.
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

/// Returns a fact for each function that the NVML library exports.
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
