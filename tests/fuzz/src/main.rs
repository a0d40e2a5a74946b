// SPDX-License-Identifier: GPL-2.0

//! Fuzzes the target that `NVGSP_FUZZ_TARGET` names. `scripts/fuzz` builds and runs it.

#![no_main]

use libfuzzer_sys::fuzz_target;
use nvgsp_host_tests::exercise::{Target, TARGETS};
use std::{env, fs, path::Path, process, sync::LazyLock};

static TARGET: LazyLock<&Target> = LazyLock::new(|| {
    let name = env::var("NVGSP_FUZZ_TARGET").unwrap_or_default();
    let target = TARGETS.iter().find(|target| target.name == name);
    target.unwrap_or_else(|| {
        let names = TARGETS.map(|target| target.name).join(", ");
        eprintln!("no fuzz target is named {name:?}; there are {names}");
        process::exit(2)
    })
});

/// Writes the target's valid inputs to the directory that `NVGSP_FUZZ_SEEDS` names, if any.
fn write_seeds() {
    let seeds = (TARGET.seeds)();
    let Some(directory) = env::var_os("NVGSP_FUZZ_SEEDS") else {
        return;
    };
    fs::create_dir_all(&directory).expect("cannot create the seeds' directory");
    for (index, seed) in seeds.iter().enumerate() {
        let path = Path::new(&directory).join(format!("seed-{index}"));
        fs::write(path, seed).expect("cannot write a seed");
    }
}

fuzz_target!(init: write_seeds(), |input: &[u8]| {
    (TARGET.run)(input);
});
