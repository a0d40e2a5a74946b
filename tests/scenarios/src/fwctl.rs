// SPDX-License-Identifier: GPL-2.0

//! Tests the fwctl device: what a caller of its ioctls gets, and what reaches the firmware.

mod conditions;
mod features;
mod files;
mod load;
mod policy;

use super::fwtest::{self, unhex, word, Request};
use anyhow::Result;
use gpu_model::rm::Board;
use std::collections::BTreeMap;
use vm::{Gpu, Guest, Suite};

/// A chip that has every optional feature that the driver can detect.
const EVERYTHING: &str = "gb100";
/// A control that never reaches the firmware. It needs platform power management, a feature that
/// the driver never detects.
const PEAK_POWER_LIMITS: u32 = 0x2080_0afd;
const CONDITIONAL: u32 = 2;

pub fn register(suite: &mut Suite) {
    suite.stock("info_and_example", info_and_example);
    policy::register(suite);
    conditions::register(suite);
    features::register(suite);
    files::register(suite);
    load::register(suite);
}

/// An entry in the table of controls that `FWCTL_INFO` returns.
#[derive(Clone, Copy)]
struct Control {
    size: usize,
    scope: u32,
    flags: u32,
}

fn info(guest: &Guest, gpu: &Gpu) -> Result<Vec<u8>> {
    let report = fwtest::run(guest, gpu, "info length=1200")?;
    assert_eq!(report["type"], 0x10de);
    unhex(&report["data"])
}

fn table(guest: &Guest, gpu: &Gpu) -> Result<BTreeMap<u32, Control>> {
    let info = info(guest, gpu)?;
    let [offset, stride, count] = [0, 4, 8].map(|at| word(&info, at) as usize);
    let entry = |entry: &[u8]| {
        let [id, size, scope, flags] = [0, 4, 8, 12].map(|at| word(entry, at));
        let size = size as usize;
        (id, Control { size, scope, flags })
    };
    let table: BTreeMap<_, _> = info[offset..]
        .chunks(stride)
        .take(count)
        .map(entry)
        .collect();
    assert_eq!(table.len(), count);
    Ok(table)
}

/// A request, and the errno or `OK` that it must get.
struct Case {
    control: u32,
    request: Request,
    errno: &'static str,
}

/// Sends each case's request and checks its result. Also checks that only the `OK` cases reached
/// the firmware.
fn examine(guest: &Guest, gpu: &Gpu, cases: &[Case]) -> Result<()> {
    gpu.model.reset_report();
    let requests: Vec<_> = cases.iter().map(|case| case.request.clone()).collect();
    let mut wrong = Vec::new();
    let mut passed = BTreeMap::new();
    for (case, reply) in cases.iter().zip(fwtest::batch(guest, gpu, &requests)?) {
        if reply.errno != case.errno {
            let Case { request, errno, .. } = case;
            wrong.push(format!("{}, not {errno}: {request}", reply.errno));
        }
        if case.errno == "OK" && case.control != PEAK_POWER_LIMITS {
            *passed.entry(case.control).or_default() += 1;
        }
    }
    assert!(wrong.is_empty(), "{}", wrong.join("\n"));
    assert_eq!(fwtest::arrivals(gpu), passed);
    Ok(())
}

fn info_and_example(guest: &Guest) -> Result<()> {
    let gpu = fwtest::start(guest, "ga102")?;
    assert_eq!(
        guest.sh("features /dev/fwctl/fwctl*")?,
        "NVIDIA GeForce RTX 3090 (GA102), 24576 MiB, 53 controls\nfirmware 570.144"
    );

    let board = Board {
        chip: gpu.config.chip,
        vram_size: 24 << 30,
        serial: gpu.config.serial,
    };
    let info = info(guest, &gpu)?;
    // max_scope, the chip and its revision.
    assert_eq!([12, 16, 20].map(|at| word(&info, at)), [3, 0x172, 0xa1]);
    assert_eq!(info[32..48], board.uuid());
    assert!(info[64..].starts_with(b"570.144\0"));
    Ok(())
}
