// SPDX-License-Identifier: GPL-2.0

//! Tests the gspctl commands that change a GPU's settings, and the permissions that they need.

use super::{arrivals, find, has, hopper, json, prints, refuses};
use anyhow::Result;
use serde_json::{json, Value};
use vm::{Gpu, Guest};

const SET_ECC: u32 = 0x2080_0134;
const CLEAR_PEX: u32 = 0x2080_1814;

pub fn settings(guest: &Guest) -> Result<()> {
    let gpu = hopper(guest)?;
    ecc(guest, &gpu)?;
    vgpu(guest, &gpu)
}

fn ecc(guest: &Guest, gpu: &Gpu) -> Result<()> {
    let counts = |corrected, uncorrected, sram| {
        json!({
            "dram_corrected": corrected, "dram_uncorrected": uncorrected, "sram_corrected": sram,
            "sram_uncorrected_parity": 0, "sram_uncorrected_secded": 0,
        })
    };
    let expected = json!({
        "active": true, "configured": true, "default": true, "reset_pending": false,
        "volatile": counts(3, 0, 2), "aggregate": counts(42, 1, 11),
    });
    assert_eq!(json(guest, "ecc show")?, expected);
    prints(
        guest,
        "ecc",
        &[
            "ECC now: enabled",
            "DRAM corrected 3 42",
            "SRAM corrected 2 11",
        ],
    )?;

    // Zero parameters would turn ECC off, so gspctl must not treat missing or empty ones as zeros.
    refuses(
        guest,
        "call GPU_SET_ECC_CONFIGURATION",
        2,
        &["no default parameters"],
    )?;
    refuses(
        guest,
        "call GPU_SET_ECC_CONFIGURATION --pad -f /dev/null",
        2,
        &["got 0"],
    )?;
    assert_eq!(arrivals(gpu, SET_ECC), 0);

    prints(
        guest,
        "ecc disable",
        &["ECC now: enabled After a reset: disabled", "next reset"],
    )?;
    assert_eq!(json(guest, "ecc enable")?["reset_pending"], false);
    assert_eq!(json(guest, "ecc disable")?["reset_pending"], true);
    prints(guest, "recover", &["State: running"])?;
    prints(
        guest,
        "ecc enable",
        &["ECC now: disabled After a reset: enabled"],
    )
}

fn vgpu(guest: &Guest, gpu: &Gpu) -> Result<()> {
    guest.put(
        "/tmp/types.json",
        r#"[{"id": 7, "name": "A\u001b", "max_instances": 4, "fb_length": "0x80000000"}]"#,
    )?;
    let mut params = vec![0; 334_344];
    for (offset, bytes) in [
        (4, &[1][..]),
        (8, b"\x07\0\0\0A\x1b"),
        (8 + 324, &[4]),
        (8 + 392 + 3, &[0x80]),
    ] {
        params[offset..][..bytes.len()].copy_from_slice(bytes);
    }
    guest.put("/tmp/add", &params)?;
    params[0] = 1;
    guest.put("/tmp/replace", &params)?;

    prints(
        guest,
        "vgpu upload /tmp/types.json",
        &["uploaded: 1 ID", r"7 A\x1b 4 2048"],
    )?;
    let types =
        json!([{"id": 7, "name": r"A\x1b", "class": "", "max_instances": 4, "fb_mib": 2048}]);
    assert_eq!(
        json(guest, "vgpu upload --replace /tmp/add")?,
        json!({"uploaded": 1, "replaced": true, "types": types})
    );
    guest.put(
        "/tmp/huge.json",
        r#"[{"id": 1, "name": "a", "fb_length": "0x10000000000"}]"#,
    )?;
    refuses(
        guest,
        "vgpu upload /tmp/huge.json",
        2,
        &["memory sizes that fit the VRAM"],
    )?;

    let hashes = guest.sh("sha256sum /tmp/add /tmp/replace | cut -c 1-64")?;
    assert_eq!(gpu.model.report().rm.uploads.join("\n"), hashes);

    // The firmware already has one type, so 64 more exceed its limit by one.
    let many: Value = (100..164)
        .map(|id| json!({"id": id.to_string(), "name": "a", "heads": 4.0}))
        .collect();
    guest.put("/tmp/many.json", many.to_string())?;
    refuses(
        guest,
        "vgpu upload /tmp/many.json",
        2,
        &["at most 64 types over all uploads", "--replace"],
    )?;
    prints(
        guest,
        "vgpu upload --replace /tmp/many.json",
        &["uploaded: 64"],
    )
}

pub fn permissions(guest: &Guest) -> Result<()> {
    let gpu = guest.plug("gh100")?;
    guest.insmod("max_scope=0")?;
    refuses(
        guest,
        "call PERF_GET_CURRENT_PSTATE",
        4,
        &["needs scope 1", "max_scope is 0"],
    )?;
    // gspctl must refuse this itself. The fwctl core would taint the kernel before the driver
    // refused the request.
    let taints = guest.read("/proc/sys/kernel/tainted")?;
    refuses(
        guest,
        "call BUS_CLEAR_PEX_COUNTERS --hex 01000000 --allow-taint",
        4,
        &["max_scope"],
    )?;
    assert_eq!(guest.read("/proc/sys/kernel/tainted")?, taints);
    assert_eq!(
        find(&json(guest, "controls")?, "name", "PERF_GET_CURRENT_PSTATE")?["allowed"],
        false
    );
    let ecc = json(guest, "ecc")?;
    assert_eq!(
        json!([
            ecc["configured"],
            ecc["active"],
            ecc["volatile"]["dram_corrected"]
        ]),
        json!([true, Value::Null, Value::Null])
    );

    let as_nobody = |command: &str| guest.run(format!("su nobody -c 'gspctl {command}'"));
    for command in ["info", "logs", "recover", "unbind"] {
        let output = as_nobody(command)?;
        assert_eq!(output.status, 4, "{command}: {output}");
        has(&output.stderr, &["Permission denied", "run gspctl as root"])?;
    }
    has(
        &as_nobody("list")?.stdout,
        &[&format!("0 {} 10de:2331 nvgsp running - - -", gpu.address)],
    )?;
    let doctor = as_nobody("doctor")?;
    assert_eq!(doctor.status, 1);
    has(
        &doctor.stdout,
        &["fail 0000:01:00.0 access", "-> run gspctl as root"],
    )
}

pub fn taint(guest: &Guest) -> Result<()> {
    const TAINT_FWCTL: u64 = 1 << 19;
    let gpu = hopper(guest)?;
    gpu.model.inject("link-errors".parse()?);
    let tainted =
        || anyhow::Ok(guest.read("/proc/sys/kernel/tainted")?.parse::<u64>()? & TAINT_FWCTL != 0);
    let calls = [
        ("BUS_CLEAR_PEX_COUNTERS --hex 10000000", 2),
        ("BUS_GET_INFO_V2 --pad --hex '01000000 28'", 2),
        ("GPU_RESET_ECC_ERROR_STATUS --pad --hex 01", 2),
        ("GPU_RESET_ECC_ERROR_STATUS --pad --hex 02", 3),
        ("BUS_SET_PCIE_SPEED --hex 03000000", 3),
    ];
    for (call, scope) in calls {
        refuses(
            guest,
            &format!("call {call}"),
            8,
            &[&format!("needs scope {scope}"), "--allow-taint"],
        )?;
    }
    // `--allow-taint` permits a higher scope, but gspctl must still use the lowest that is enough.
    assert_eq!(
        json(guest, "call BUS_GET_INFO_V2 --allow-taint")?["scope"],
        1
    );
    guest.sh("gspctl controls && gspctl report -o /dev/null")?;
    assert!(!tainted()? && arrivals(&gpu, CLEAR_PEX) == 0);

    for (call, scope) in calls {
        assert_eq!(
            json(guest, &format!("call {call} --allow-taint"))?["scope"],
            scope,
            "{call}"
        );
    }
    assert!(tainted()?);
    prints(
        guest,
        "pcie",
        &[
            "current 3 ",
            "maximum 5 ",
            "Errors correctable: 0",
            "bad_dllp: 4 bad_tlp: 0",
        ],
    )?;
    prints(guest, "ecc", &["DRAM corrected 0 0"])
}
