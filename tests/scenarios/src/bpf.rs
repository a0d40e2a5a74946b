// SPDX-License-Identifier: GPL-2.0

//! Tests the driver's BPF hook, with the example program from the manual.

use crate::fwtest::GSP_GET_FEATURES;
use anyhow::Result;
use std::fs;
use vm::{parts, Driver, Gpu, Guest, Suite};

const GET_BOARD_INFO: u32 = 0x2080_013f;
const SET_ECC: u32 = 0x2080_0134;
const PIN: &str = "/sys/fs/bpf/nvgsp-deny";

pub fn register(suite: &mut Suite) {
    // The debug kernel has no BPF, so its scenarios already show that the driver works without BPF.
    // This scenario needs its own guest because `bpf_printk()` leaves tracing switched on.
    suite
        .stock("denies_one_control_and_allows_another", deny_and_allow)
        .alone();
}

fn attach(guest: &Guest) -> Result<()> {
    const ARCHIVE: &str = "build/bpf.tar";
    parts::make(&[ARCHIVE])?;
    guest.put("/tmp/bpf.tar", fs::read(parts::checkout().join(ARCHIVE))?)?;
    guest.sh("mount -t bpf bpf /sys/fs/bpf && mount -t tracefs trace /sys/kernel/tracing")?;
    guest.defer(format!("rm -f {PIN}"));
    guest.sh(format!(
        "cd /tmp && tar xf bpf.tar && LD_LIBRARY_PATH=. ./attach deny.bpf.o {PIN}"
    ))?;
    Ok(())
}

/// Sends `control`, and returns whether the BPF program allowed it. Asserts that the call succeeds
/// exactly if the control reached the firmware.
fn allowed(guest: &Guest, gpu: &Gpu, control: u32, options: &str) -> Result<bool> {
    gpu.model.reset_report();
    let output = guest.run(format!("gspctl call {control:#x} {options}"))?;
    let rpcs = gpu.model.report().rpcs;
    let arrived = rpcs.iter().any(|rpc| rpc.control == Some(control));
    // gspctl prints this message for EACCES.
    let denied = output.stderr.contains("a BPF program denied");
    assert_eq!(
        (output.status == 0, denied),
        (arrived, !arrived),
        "{output}"
    );
    Ok(arrived)
}

fn deny_and_allow(guest: &Guest) -> Result<()> {
    let gpu = guest.plug("ga100")?;
    guest.load(Driver::Nvgsp, &gpu)?;
    let allowed = |control, options| allowed(guest, &gpu, control, options);
    assert!(allowed(GET_BOARD_INFO, "")?);

    attach(guest)?;
    assert!(!allowed(GET_BOARD_INFO, "")?);
    assert!(allowed(GSP_GET_FEATURES, "")?);

    // The BPF program sees the parameters, the device and the scope. It never sees a request that
    // the driver's own policy refuses.
    assert!(!allowed(SET_ECC, "--hex 00000000")?);
    assert!(allowed(SET_ECC, "--hex 01000000")?);
    guest.fails(format!("gspctl call {SET_ECC:#x} --hex 02000000"))?;
    guest.sh("gspctl call PERF_GET_CURRENT_PSTATE")?;
    let trace = guest.read("/sys/kernel/tracing/trace")?;
    let seen = |what| {
        trace
            .matches(&format!("{}: control {what}", gpu.address))
            .count()
    };
    assert_eq!(seen("20800134, scope 0, 4 bytes"), 2, "{trace}");
    assert_eq!(seen("20802068, scope 1, 4 bytes"), 1, "{trace}");

    guest.fails("rmmod nvgsp")?;
    guest.sh(format!("rm {PIN}"))?;
    guest.wait_until("[ $(cat /sys/module/nvgsp/refcnt) = 0 ]")?;
    assert!(allowed(GET_BOARD_INFO, "")?);
    guest.rmmod()
}
