// SPDX-License-Identifier: GPL-2.0

//! Tests `gspctl inventory`, `memory`, `nvlink` and `xids`, which describe a board and its errors.

use super::{find, has, json, prints};
use anyhow::Result;
use serde_json::{json, Value};
use vm::{Gpu, Guest};

pub fn inventory(guest: &Guest, gpu: &Gpu) -> Result<()> {
    let expected = json!({
        "name": gpu.config.chip.board(), "address": gpu.address, "uuid": json(guest, "info")?["uuid"],
        "serial": "1320224000000", "part_number": "900-21001-0000-000",
        "board_part_number": "699-21001-0200-400", "board_revision": "A1",
        "gpu_part_number": "2331-300-A1", "memory_part_number": "161-0107-100",
        "build_date": "2024-01-15", "module_id": 0, "vbios": "94.02.26.48.70",
        "inforom": "G001.0000.03.03", "inforom_oem": "2.1", "inforom_ecc": "6.16",
    });
    assert_eq!(json(guest, "inventory")?, expected);
    prints(
        guest,
        "inventory",
        &["Serial number: 1320224000000", "VBIOS: 94.02.26.48.70"],
    )
}

pub fn memory(guest: &Guest, gpu: &Gpu) -> Result<()> {
    gpu.model.inject("row-pending".parse()?);
    let memory = json(guest, "memory")?;
    let rows = &memory["remapped_rows"];
    assert_eq!(
        json!([
            rows["uncorrectable"],
            rows["pending"],
            rows["failed"],
            rows["rows"][1]["pending"],
            memory["retired_pages"]
        ]),
        json!([2, true, false, true, null])
    );
    prints(
        guest,
        "memory",
        &[
            "Waiting for a reset: yes A repair has failed: no",
            "uncorrectable no 2023-11-14T22:13:20Z",
            "none: 0",
        ],
    )?;
    prints(
        guest,
        "metrics",
        &[
            &format!(
                "nvgsp_check_verdict{{address=\"{}\",verdict=\"reset\"}} 1",
                gpu.address
            ),
            "verdict=\"ok\"} 0",
            "check=\"row_remap_pending\",result=\"reset\"} 1",
            "cause=\"uncorrectable\"} 2",
        ],
    )?;
    gpu.model.clear_faults();
    Ok(())
}

pub fn nvlink(guest: &Guest, gpu: &Gpu) -> Result<()> {
    for fault in ["nvlink-errors=1", "nvlink-fatal=1", "nvlink-down=2"] {
        gpu.model.inject(fault.parse()?);
    }
    // In the model, counter number `c` of link 1 has the value 2000 + c.
    let expected = json!({
        "link": 1, "state": "active", "connected": true, "lanes": 4,
        "line_rate_mbps": 50_000, "data_rate_kibps": 24_414_062,
        "errors": {
            "replays": 2025, "recoveries": 2026, "crc_flit": 2016, "crc_data": 2017 + 2018 + 2019 + 2020,
            "ecc_data": 2008 + 2009 + 2010 + 2011, "receive_errors": 0, "link_downed": 0, "fatal": 1,
        },
    });
    assert_eq!(json(guest, "nvlink")?["links"][1], expected);
    prints(
        guest,
        "nvlink",
        &["0 active 4 50000 0 0", "1 active 4 50000 2025", "2 fault"],
    )?;
    gpu.model.clear_faults();
    Ok(())
}

/// Tests `gspctl xids` and the other commands that show Xids. It leaves the GPU unbound.
pub fn xids(guest: &Guest, gpu: &Gpu) -> Result<()> {
    assert_eq!(json(guest, "xids")?, json!({"xids": []}));
    let follower =
        guest.spawn("echo $$ >/tmp/pid; exec gspctl --json xids --follow >/tmp/followed")?;
    guest.wait_until("grep -q xids /tmp/followed")?;
    // While no Xid arrives, `xids --follow` must sleep and not poll.
    let switches = "grep ctxt_switches /proc/$(cat /tmp/pid)/status";
    guest.wait_until("grep -q sleeping /proc/$(cat /tmp/pid)/status")?;
    let before = guest.sh(switches)?;
    assert_eq!(guest.sh(format!("sleep 1.2; {switches}"))?, before);

    gpu.model.inject("xid-flood".parse()?);
    guest.wait_until("grep -q '\"xid\":64' /tmp/followed")?;
    let xids = json(guest, "xids")?["xids"].take();
    let brief = |xid: &Value| {
        json!([
            xid["xid"],
            xid["count"],
            xid["count_since_boot"],
            xid["needs_reset"]
        ])
    };
    assert_eq!(
        [brief(&xids[0]), brief(&xids[1])],
        [json!([95, 300, 300, true]), json!([64, 1, 1, true])]
    );
    let this_year = guest.sh("date -u +%Y-")?;
    assert!(xids[0]["first"]
        .as_str()
        .is_some_and(|time| time.starts_with(&this_year)));
    let words = ["Xid 95: an uncorrectable memory error may have hit every program Count: 300"];
    prints(guest, "xids", &words)?;

    assert_eq!(guest.sh("gspctl metrics -o /tmp/nvgsp.prom")?, "");
    has(
        &guest.read("/tmp/nvgsp.prom")?,
        &["xid=\"95\"} 300", "# TYPE nvgsp_xids_total counter"],
    )?;
    assert_eq!(
        find(
            &json(guest, "report -o -")?["gpus"],
            "address",
            &gpu.address
        )?["xids"],
        xids
    );

    gpu.model.reset_report();
    prints(
        guest,
        "dump --now",
        &["chip: GH100", "Firmware crashes none", words[0]],
    )?;
    prints(guest, "dump --now --save /tmp/now", &["Saved"])?;
    assert_eq!(json(guest, "dump /tmp/now")?["xids"], xids);
    let report = gpu.model.report();
    assert_eq!((report.resets, report.boots), (0, 0));
    assert_eq!(json(guest, "health")?["dump_pending"], false);

    guest.sh(format!("echo {} >{}/driver/unbind", gpu.address, gpu.sysfs))?;
    assert_eq!(follower.wait()?.status, 7);
    has(
        &guest.read("/tmp/followed")?,
        &["\"count\":300", "was unbound"],
    )
}
