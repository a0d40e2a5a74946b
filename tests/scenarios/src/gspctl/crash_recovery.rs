// SPDX-License-Identifier: GPL-2.0

//! Tests `gspctl health`, `dump` and `recover` before and after a firmware crash.

use super::{find, has, json, json_with_code, log_names, prints, refuses};
use anyhow::Result;
use serde_json::json;
use vm::Guest;

pub fn failure(guest: &Guest) -> Result<()> {
    let gpu = guest.plug("gh100")?;
    guest.insmod("auto_recover=0")?;
    let well = json!({"address": gpu.address, "state": "running", "last_error": null, "recoveries": 0,
        "resets": 0, "last_reset": "none", "last_reset_method": null,
        "crashes": 0, "dump_pending": false});
    assert_eq!(json(guest, "health")?, well);
    prints(
        guest,
        "health",
        &["State: running Last error: - Recoveries: 0 Dump: none Crashes: 0 Resets: 0"],
    )?;
    refuses(guest, "dump", 3, &["no dump is waiting"])?;

    gpu.model.inject("hostile-xid".parse()?);
    guest.wait_for_log("Xid")?;
    gpu.model.inject("halt=0xbeef".parse()?);
    guest.wait_until("gspctl --json health | grep -q 'failed.*dump_pending\":true'")?;

    let health = json_with_code(guest, "health", 7)?;
    assert_eq!(
        health["last_error"],
        guest.read(format!("{}/nvgsp/last_error", gpu.sysfs))?
    );
    has(
        &guest.fails("gspctl health")?.stdout,
        &["State: failed", "gspctl recover"],
    )?;
    refuses(guest, "info", 7, &["gspctl health"])?;
    refuses(guest, "sensors", 7, &["is failed"])?;
    prints(guest, "list", &["nvgsp failed"])?;
    assert_eq!(
        find(
            &json_with_code(guest, "doctor", 1)?["checks"],
            "check",
            "driver"
        )?["result"],
        "fail"
    );
    for command in ["logs", "--json logs", "dump", "report -o -"] {
        let text = guest.sh(format!("gspctl {command}"))?;
        assert!(
            text.bytes().all(|byte| matches!(byte, b'\n' | b' '..=b'~')),
            "{command}: {text:?}"
        );
    }

    let dump = json(guest, "dump")?;
    assert_eq!(
        json!([
            dump["version"],
            dump["state"]["chip"],
            dump["state"]["gsp_mailbox0"]
        ]),
        json!([1, "GH100", "0x0000beef"])
    );
    assert_eq!(
        dump["buffers"].as_array().map(Vec::len),
        Some(log_names(guest, &gpu)?.len())
    );
    let report = json(guest, "report -o -")?;
    assert_eq!(report["gpus"][0]["dump"]["state"], dump["state"]);
    assert_eq!(report["gpus"][0]["info"]["error"]["kind"], "unhealthy");

    prints(guest, "dump --save /tmp/saved", &["gspctl dump /tmp/saved"])?;
    guest.wait_until("gspctl --json health | grep -q 'dump_pending\":false'")?;
    assert_eq!(json(guest, "dump /tmp/saved")?, dump);
    prints(
        guest,
        "dump /tmp/saved",
        &[
            "format version 1",
            "gsp_mailbox0: 0x0000beef",
            "logrm 65536",
        ],
    )?;

    gpu.model.inject("fsp-error:always".parse()?);
    refuses(
        guest,
        "recover",
        7,
        &["did not recover", "0xa1", "power cycle"],
    )?;
    gpu.model.clear_faults();
    let health = json(guest, "recover")?;
    assert_eq!(
        json!([health["state"], health["last_reset"], health["crashes"]]),
        json!(["running", "done", 1])
    );
    assert_eq!(health["resets"], gpu.model.report().real_resets);
    assert_eq!(gpu.model.report().boots, 2);

    guest.sh(format!("echo >{}/reset_method", gpu.sysfs))?;
    prints(
        guest,
        "recover",
        &["did not reset the GPU: its reset_method"],
    )?;
    assert_eq!(json(guest, "health")?["resets"], health["resets"]);
    prints(guest, "info", &["Firmware: 570.144"])
}
