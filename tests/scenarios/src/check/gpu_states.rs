// SPDX-License-Identifier: GPL-2.0

//! Tests which GPUs `gspctl check` includes, and its verdict for GPUs that are not running.

use super::{check, Report};
use crate::card::{Card, PATIENT};
use crate::gspctl::{has, json_with_code, prints};
use anyhow::Result;
use serde_json::{json, Value};
use vm::Guest;

/// Returns each GPU's address, its verdict, and its state, which is the value of its first rule.
fn states(json: &Value) -> Value {
    let gpus = json["gpus"].as_array().into_iter().flatten();
    gpus.map(|gpu| json!([gpu["address"], gpu["verdict"], gpu["checks"][0]["value"]]))
        .collect()
}

pub fn every_gpu(guest: &Guest) -> Result<()> {
    let card = Card::plug(guest, "gb202")?;
    let sick = guest.plug_faulty("gh100", "fsp-error:always")?;
    guest.insmod("auto_recover=0")?;
    let (address, sysfs) = (&card.gpu.address, &card.gpu.sysfs);

    // A GPU that failed its probe must still be reported after its dump has been deleted.
    guest.sh(format!("echo 1 >{}/devcoredump/data", sick.sysfs))?;
    guest.wait_until(format!("[ ! -e {}/devcoredump ]", sick.sysfs))?;
    let all = check(guest, "")?;
    assert_eq!(all["verdict"], "unknown");
    assert_eq!(
        states(&all),
        json!([
            [address, "ok", "running"],
            [sick.address, "unknown", "unbound"]
        ])
    );
    guest.unplug(&sick)?;
    assert_eq!(
        states(&check(guest, &format!("-g 0,{},7", sick.address))?),
        json!([
            [address, "ok", "running"],
            [sick.address, "unknown", "missing"],
            [null, "unknown", "missing"]
        ])
    );

    // A GeForce board keeps only a record of remapped rows. The rules for its missing features must
    // be `not_applicable`, and not `ok`.
    let report = Report::of(&card, "")?;
    report.is("ok", &[])?;
    assert_eq!(report.check("row_remap_failure")?["result"], "ok");
    for name in [
        "retired_pages",
        "sram_threshold",
        "ecc_mode",
        "nvlink_state",
    ] {
        assert_eq!(report.check(name)?["result"], "not_applicable", "{name}");
    }
    let as_nobody = guest.run("su nobody -c 'gspctl check'")?;
    assert_eq!(as_nobody.status, 7, "{as_nobody}");
    has(
        &as_nobody.stdout,
        &["Permission denied", "-> run gspctl as root"],
    )?;
    guest.sh(format!("echo 0 >{sysfs}/nvgsp/max_scope"))?;
    has(
        &guest.fails("gspctl check")?.stdout,
        &["): unknown", "max_scope is 0"],
    )?;
    guest.sh(format!("echo 3 >{sysfs}/nvgsp/max_scope"))?;

    // Of these commands, only `check` may wake a suspended GPU.
    guest.sh(format!("echo auto >{sysfs}/power/control"))?;
    card.becomes("suspended")?;
    card.begin()?;
    for command in ["list", "health", "sensors", "metrics"] {
        prints(guest, command, &["suspended"])?;
    }
    assert_eq!(card.report().boots, 0);
    Report::of(&card, "")?.is("ok", &[])?;
    assert_eq!(card.report().boots, 1);
    guest.sh(format!("echo on >{sysfs}/power/control"))?;

    card.becomes("running")?;
    card.inject("halt")?;
    card.becomes("failed")?;
    let report = Report::of(&card, "--repair")?;
    report.is("unknown", &["state=unknown"])?;
    assert_eq!(report.check("state")?["value"], "failed");
    card.is("failed")
}

pub fn hung_gpu(guest: &Guest) -> Result<()> {
    let (hung, other) = (Card::plug(guest, "gh100")?, Card::plug(guest, "gh100")?);
    guest.insmod(&format!("{PATIENT} auto_recover=0"))?;
    hung.inject("late-reply=600000@0x208001ab")?;
    other.inject("reset-required")?;

    // The second GPU must be checked and repaired while gspctl is still waiting for the first.
    let job = guest.spawn("gspctl --json check --repair")?;
    hung.await_fault()?;
    other.recovers(1)?;
    hung.is("running")?;
    hung.inject("halt")?;
    let output = job.wait()?;
    assert_eq!(output.status, 7, "{output}");
    assert_eq!(
        states(&serde_json::from_str(&output.stdout)?),
        json!([
            [hung.gpu.address, "unknown", "failed"],
            [other.gpu.address, "ok", "running"]
        ])
    );

    let all = json_with_code(guest, "--gpu all info", 7)?;
    assert_eq!(
        json!([all[0]["address"], all[0]["error"]["kind"], all[1]["chip"]]),
        json!([hung.gpu.address, "unhealthy", "GH100"])
    );
    has(
        &guest.fails("gspctl -g all sensors")?.stdout,
        &["is failed", "GPU temperature:"],
    )
}
