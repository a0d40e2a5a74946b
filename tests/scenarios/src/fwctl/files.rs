// SPDX-License-Identifier: GPL-2.0

//! Checks that each open file has its own objects in the firmware, and that closing the file frees
//! them.

use super::EVERYTHING;
use crate::fwtest::{self, await_model, await_no_handles, OpenDevice, Request, GSP_GET_FEATURES};
use anyhow::Result;
use serde_json::json;
use vm::{Guest, Suite};

pub fn register(suite: &mut Suite) {
    suite.debug("a_client_for_each_file", a_client_for_each_file);
    suite.stock("churn::long", |guest| churn(guest, 1000));
    suite.debug("churn::short", |guest| churn(guest, 50));
    suite.stock("cap_on_files", cap_on_files);
    suite.debug("firmware_out_of_memory", firmware_out_of_memory);
    suite.debug("killed_caller", killed_caller);
    suite.debug("unbind_with_files_open", unbind_with_files_open);
}

fn a_client_for_each_file(guest: &Guest) -> Result<()> {
    let gpu = fwtest::start(guest, EVERYTHING)?;
    let client_of = |file: &OpenDevice| {
        file.call(&Request::default())?.ok()?;
        anyhow::Ok(gpu.model.report().rm.controls[&GSP_GET_FEATURES].last_client)
    };
    let (first, second) = (
        OpenDevice::open(guest, &gpu)?,
        OpenDevice::open(guest, &gpu)?,
    );
    let clients = [client_of(&first)?, client_of(&second)?];
    assert_ne!(clients[0], clients[1]);
    let rm = gpu.model.report().rm;
    assert_eq!((rm.live_clients, rm.live_handles), (2, 6));
    assert_eq!(rm.controls[&GSP_GET_FEATURES].on_internal_client, 0);

    first.close()?;
    await_model(&gpu, "one client go", |r| r.rm.live_handles == 3)?;
    assert_eq!(client_of(&second)?, clients[1]);
    second.close()?;
    await_no_handles(&gpu)
}

fn churn(guest: &Guest, count: u64) -> Result<()> {
    let gpu = fwtest::start(guest, EVERYTHING)?;
    let report = fwtest::run(guest, &gpu, format!("churn count={count} seed=1"))?;
    assert_eq!(
        report,
        json!({ "closed": count / 5 * 4, "killed": count / 5 })
    );
    await_no_handles(&gpu)?;
    // Check that the objects were really freed, and not just lost in a reset.
    let report = gpu.model.report();
    assert_eq!(report.boots, 1);
    assert!(report.rm.allocations >= 3 * count);
    Ok(())
}

fn cap_on_files(guest: &Guest) -> Result<()> {
    let gpu = fwtest::start(guest, EVERYTHING)?;
    let report = fwtest::run(guest, &gpu, "fill")?;
    assert_eq!(report, json!({ "opened": 1024, "errno": "EMFILE" }));
    await_no_handles(&gpu)?;
    fwtest::call(guest, &gpu, &Request::default())?.ok()?;
    Ok(())
}

/// Makes the firmware fail each allocation of an open in turn: the client, the device and the
/// subdevice.
fn firmware_out_of_memory(guest: &Guest) -> Result<()> {
    let gpu = fwtest::start(guest, EVERYTHING)?;
    for successes in 0..3 {
        gpu.model.rm(|rm| rm.fail_allocation_after(successes));
        let reply = fwtest::call(guest, &gpu, &Request::default())?;
        assert_eq!(reply.errno, "ENOMEM");
        await_no_handles(&gpu)?;
    }
    fwtest::call(guest, &gpu, &Request::default())?.ok()?;
    assert_eq!(gpu.model.report().boots, 1);
    Ok(())
}

/// Kills a caller while the firmware is working on its command. No other caller may get the reply.
fn killed_caller(guest: &Guest) -> Result<()> {
    let gpu = guest.plug(EVERYTHING)?;
    guest.insmod("rpc_timeout_ms=60000")?;
    let fault = format!("late-reply=2000@{GSP_GET_FEATURES:#x}");
    gpu.model.inject(fault.parse()?);
    let caller = guest.spawn(fwtest::line(&gpu, "call"))?;
    await_model(&gpu, "the call", |report| !report.struck.is_empty())?;
    caller.kill()?;

    fwtest::run(guest, &gpu, "stress calls=20 size=72")?;
    caller.wait()?;
    await_no_handles(&gpu)?;
    assert_eq!(gpu.model.report().boots, 1);
    Ok(())
}

/// Unbinds the driver while one open file is idle and others are in the middle of calls.
fn unbind_with_files_open(guest: &Guest) -> Result<()> {
    let gpu = fwtest::start(guest, EVERYTHING)?;
    let write = |file| {
        guest.sh(format!(
            "echo {} >/sys/bus/pci/drivers/nvgsp/{file}",
            gpu.address
        ))
    };
    let idle = OpenDevice::open(guest, &gpu)?;
    idle.call(&Request::default())?.ok()?;
    let busy = guest.spawn(fwtest::line(&gpu, "stress callers=3 seconds=900"))?;
    await_model(&gpu, "the callers", |report| {
        let calls = report.rm.controls.values().map(|control| control.calls);
        report.rm.live_clients == 4 && calls.sum::<u64>() > 30
    })?;

    write("unbind")?;
    let ending = busy.wait()?;
    assert!(ending.stderr.contains("a caller got ENODEV"), "{ending}");
    assert_eq!(idle.call(&Request::default())?.errno, "ENODEV");
    let report = gpu.model.report();
    assert_eq!((report.unloads, report.rm.leaked_handles), (1, 0));
    assert!(!report.wpr2_up && !report.bus_master);

    // After a new bind the old file must stay dead, and closing it must not free a new file's
    // objects.
    write("bind")?;
    let new = OpenDevice::open(guest, &gpu)?;
    assert_eq!(idle.call(&Request::default())?.errno, "ENODEV");
    idle.close()?;
    new.call(&Request::default())?.ok()?;

    // An open file must also be safe after the module is unloaded.
    guest.rmmod()?;
    assert_eq!(new.call(&Request::default())?.errno, "ENODEV");
    assert_eq!(gpu.model.report().rm.leaked_handles, 0);
    new.close()
}
