// SPDX-License-Identifier: GPL-2.0

//! Tests the gspctl commands that only read from a GPU.

use super::{
    arrivals, board_errors, find, has, hopper, json, json_with_code, log_names, prints, refuses,
};
use crate::fwtest::GSP_GET_FEATURES;
use anyhow::Result;
use gpu_model::rm::Board;
use serde_json::{json, Value};
use vm::{Gpu, Guest};

pub fn data_centre_board(guest: &Guest) -> Result<()> {
    let gpu = hopper(guest)?;
    [
        info,
        controls,
        pcie,
        sensors,
        call,
        logs,
        report,
        board_errors::inventory,
        board_errors::memory,
        board_errors::nvlink,
    ]
    .iter()
    .try_for_each(|check| check(guest, &gpu))?;
    prints(
        guest,
        "doctor",
        &["ok kernel", "firmware 570.144 answers this user"],
    )?;
    assert_eq!(json(guest, "doctor")?["ok"], true);
    prints(guest, "man", &[".TH GSPCTL 8"])?;
    has(
        &json(guest, "man")?["man"].to_string(),
        &[".SH EXIT STATUS"],
    )?;
    prints(guest, "completions bash", &["complete -F _gspctl"])?;
    has(
        &json(guest, "completions zsh")?["script"].to_string(),
        &["#compdef gspctl"],
    )?;
    board_errors::xids(guest, &gpu)
}

fn uuid_hex(gpu: &Gpu) -> String {
    let board = Board {
        chip: gpu.config.chip,
        vram_size: 0,
        serial: gpu.config.serial,
    };
    format!("{:032x}", u128::from_be_bytes(board.uuid()))
}

fn info(guest: &Guest, gpu: &Gpu) -> Result<()> {
    let chip = gpu.config.chip;
    let before = arrivals(gpu, GSP_GET_FEATURES);
    let info = json(guest, &format!("--gpu {} info", gpu.address))?;
    assert_eq!(arrivals(gpu, GSP_GET_FEATURES), before + 1);
    let name = chip.name().to_uppercase();
    assert_eq!(
        json!([
            info["name"],
            info["chip"],
            info["chip_id"],
            info["vram_mib"],
            info["firmware"]
        ]),
        json!([chip.board(), name, chip.id(), chip.vram_mib(), "570.144"])
    );
    let uuid = info["uuid"].as_str().unwrap_or_default();
    assert_eq!(uuid.replace('-', ""), format!("GPU{}", uuid_hex(gpu)));
    let lines = format!(
        "Name: {} Chip: {name} (revision a1) VRAM: {} MiB Firmware: 570.144 UUID: {uuid}",
        chip.board(),
        chip.vram_mib()
    );
    prints(guest, &format!("info -g {}", gpu.address), &[&lines])
}

fn controls(guest: &Guest, gpu: &Gpu) -> Result<()> {
    let listed = json(guest, "controls")?;
    assert_eq!(listed.as_array().map(Vec::len), Some(53));
    for control in listed.as_array().into_iter().flatten() {
        let id = u32::from_str_radix(&control["id"].as_str().unwrap_or_default()[2..], 16)?;
        assert!(control["name"].is_string(), "{control}");
        // `gspctl controls` tries each read-only control to see if it is supported, and sends no
        // other.
        assert_eq!(
            control["supported"].is_boolean(),
            control["read_only"],
            "{control}"
        );
        // An internal control for a feature that the board lacks is answered by the driver, and
        // never reaches the firmware.
        let internal = control["name"].to_string().contains("INTERNAL");
        let sent = control["read_only"] == true && !(internal && control["supported"] == false);
        assert_eq!(arrivals(gpu, id) > 0, sent, "{control}");
    }
    prints(
        guest,
        "controls",
        &[
            "GSP_GET_FEATURES 0x20803601 72 0 read yes",
            "BUS_GET_C2C_INFO 0x2080182b 28 0 read no",
            "BUS_SET_PCIE_SPEED 0x20801805 4 3* write not tried",
        ],
    )
}

fn pcie(guest: &Guest, gpu: &Gpu) -> Result<()> {
    gpu.model.inject("link-errors".parse()?);
    prints(
        guest,
        "pcie",
        &[
            "current 5 ",
            "correctable: 7",
            "bad_tlp: 5",
            "rx_bytes: 500000",
        ],
    )?;
    // Reading the counters above must not have cleared them.
    let pcie = json(guest, "pcie")?;
    let errors = json!({
        "correctable": 7, "nonfatal": 6, "fatal": 0, "unsupported_requests": 5,
        "line_code": 4, "crc": 3, "naks_received": 2, "failed_l0s_exits": 1,
        "receiver": 1, "replays": 2, "replay_rollovers": 3, "bad_dllp": 4, "bad_tlp": 5, "naks_sent": 10,
    });
    assert_eq!(pcie["errors"], errors);
    assert_eq!(
        pcie["traffic"],
        json!({"tx_bytes": 1_000_000, "rx_bytes": 500_000})
    );
    assert_eq!(
        (&pcie["max"]["generation"], &pcie["max"]["width"]),
        (&json!(5), &json!(16))
    );
    Ok(())
}

/// Waits for the firmware's first readings, which a busy host can delay.
fn warm_sensors(guest: &Guest, gpu: &Gpu) -> Result<()> {
    guest.wait_until(format!(
        "gspctl --json -g {} sensors | grep -q 'temperature_gpu_c\":4'",
        gpu.address
    ))
}

fn sensors(guest: &Guest, gpu: &Gpu) -> Result<()> {
    let expected = json!({
        "temperature_gpu_c": 45.5, "temperature_memory_c": 52.25,
        "power_w": 73.5, "power_average_w": 71.25, "power_limit_w": 350.0,
        "clock_graphics_mhz": 1695, "clock_memory_mhz": 9751, "clock_video_mhz": 1515, "clock_sm_mhz": 1680,
        "load_gpu_percent": 37, "load_memory_percent": 12, "load_encoder_percent": 5, "load_decoder_percent": 9,
        "pstate": 2, "throttle_reasons": ["sw_power_cap", "sw_thermal"], "state": "running",
    });
    gpu.model.inject("thermal-slowdown=0x20".parse()?);
    warm_sensors(guest, gpu)?;
    assert_eq!(json(guest, "sensors")?, expected);
    prints(
        guest,
        "sensors",
        &[
            "GPU temperature: 45.5 C",
            "Power limit: 350.0 W",
            "SM clock: 1680 MHz",
        ],
    )?;

    let lines = guest.sh("gspctl --json sensors --watch 0.01 --count 3")?;
    let readings: Vec<Value> = lines
        .lines()
        .map(serde_json::from_str)
        .collect::<Result<_, _>>()?;
    assert_eq!(readings, vec![expected; 3]);
    // An endless `sensors -w` must exit silently when its output pipe is closed.
    let output = guest.run("set -o pipefail; gspctl sensors -w 0.01 | head -n 3")?;
    assert_eq!(
        (
            output.status,
            output.stdout.lines().count(),
            &*output.stderr
        ),
        (0, 3, "")
    );
    has(
        &output.stdout,
        &[
            "STATE GPU C MEM C",
            "running 45.5 52.25 73.5 1695 9751 37 12 2 sw_power_cap,sw_thermal running",
        ],
    )
}

fn call(guest: &Guest, _: &Gpu) -> Result<()> {
    prints(
        guest,
        "call gsp_get_features",
        &[
            "Scope: 0 (configuration) Status: NV_OK (0x0) Size: 72 bytes",
            "570.144",
        ],
    )?;
    // One item of the list, index 0x24: the correctable errors.
    let mut request = vec![1, 0, 0, 0, 0x24];
    request.resize(420, 0);
    guest.put("/tmp/binary", &request)?;
    guest.put("/tmp/pasted", "\u{feff}0x01, 0x00, 0x00, 0x00,\r\n0X24\r\n")?;
    for source in [
        "--file /tmp/binary",
        "--pad --hex-file /tmp/pasted",
        "--pad --hex '01000000 24'",
        "-f - </tmp/binary",
    ] {
        let reply = json(
            guest,
            &format!("call 0x20801823 --output /tmp/reply {source}"),
        )?;
        assert_eq!(
            json!([reply["name"], reply["scope"], reply["status_name"]]),
            json!(["BUS_GET_INFO_V2", 1, "NV_OK"])
        );
        assert_eq!(reply["params"], format!("{:0<840}", "010000002400000007"));
        assert_eq!(
            guest.get("/tmp/reply")?[..12],
            [1, 0, 0, 0, 0x24, 0, 0, 0, 7, 0, 0, 0]
        );
    }
    refuses(
        guest,
        "call BUS_GET_INFO_V2 --hex 0100",
        2,
        &["takes 420 bytes", "got 2", "--pad"],
    )?;
    refuses(
        guest,
        "call GSP_GET_FEATURES --pad -f /tmp/binary",
        2,
        &["takes 72 bytes", "got 420"],
    )?;
    refuses(
        guest,
        "call BUS_GET_INFO_V2 --pad --hex ff",
        2,
        &["conditions"],
    )?;
    refuses(
        guest,
        "call 0x20800122",
        5,
        &["does not allow control 0x20800122"],
    )?;
    let error = refuses(guest, "call BUS_GET_C2C_INFO", 5, &["NV_ERR_NOT_SUPPORTED"])?;
    assert_eq!(error["status"], 0x56);
    let error = refuses(
        guest,
        "call GPU_GET_PARTITION_CAPACITY --pad --hex ff",
        6,
        &["(0x1f)"],
    )?;
    assert_eq!(error["status_name"], "NV_ERR_INVALID_ARGUMENT");
    Ok(())
}

fn logs(guest: &Guest, gpu: &Gpu) -> Result<()> {
    let logs = json(guest, "logs --save /tmp/logs")?;
    let paths = log_names(guest, gpu)?
        .into_iter()
        .map(|name| format!("/tmp/logs/{name}"));
    assert_eq!(logs["saved"], paths.collect::<Value>());
    let raw = guest.get("/tmp/logs/loginit")?;
    let put = u64::from_le_bytes(raw[..8].try_into()?);
    assert!(raw.len() == 65536 && put > 0);
    let held: String = raw[8..][..8 * put as usize]
        .iter()
        .flat_map(|byte| [byte >> 4, byte & 15])
        .filter_map(|digit| char::from_digit(digit.into(), 16))
        .collect();

    let logs = json(guest, "logs")?;
    assert_eq!(find(&logs["buffers"], "name", "loginit")?["data"], held);
    assert_eq!(json(guest, "logs loginit")?["words_written"], put);
    has(&logs["rpcs"].to_string(), &["0x20800181"])?;
    has(
        &logs["kernel"].to_string(),
        &[&format!("nvgsp {}: ", gpu.address)],
    )?;
    assert!(logs["queue"]
        .as_object()
        .is_some_and(|counters| counters.values().any(Value::is_u64)));
    prints(
        guest,
        "logs",
        &[&format!("loginit {put} {}", 8 * put), "Queue", "0x20800181"],
    )?;
    prints(
        guest,
        "logs loginit",
        &[&format!("00000000: {:02x} {:02x}", raw[8], raw[9])],
    )
}

fn report(guest: &Guest, gpu: &Gpu) -> Result<()> {
    const SERIAL: &str = "1320224000000";
    const SERIAL_HEX: &str = "31333230323234303030303030";
    has(
        &json(guest, "call GPU_GET_OEM_BOARD_INFO")?.to_string(),
        &[SERIAL_HEX],
    )?;
    let uuid = json(guest, "info")?["uuid"].take();
    guest.sh(format!(
        "echo 'nvgsp {}: board {SERIAL} is '{uuid} >/dev/kmsg",
        gpu.address
    ))?;

    prints(
        guest,
        "report -o /tmp/report.json",
        &["Wrote /tmp/report.json"],
    )?;
    assert_eq!(
        json(guest, "report -o /tmp/report.json")?["parts_missing"],
        0
    );
    let text = guest.read("/tmp/report.json")?;
    has(&text, &["board 0000000000000 is GPU-00000000-0000"])?;
    for secret in [SERIAL, SERIAL_HEX, &uuid_hex(gpu)] {
        assert!(
            !text.replace('-', "").contains(secret),
            "the report has {secret}"
        );
    }
    let report: Value = serde_json::from_str(&text)?;
    let entry = find(&report["gpus"], "address", &gpu.address)?;
    assert_eq!(report["module_build_id"].as_str().map(str::len), Some(40));
    assert_eq!(report["kernel"], guest.parts.release);
    assert_eq!(entry["info"]["firmware"], "570.144");
    assert_eq!(
        find(&entry["controls"], "name", "PERF_GET_CURRENT_PSTATE")?["params"],
        "04"
    );
    let steps = entry["boot_times_us"].as_object();
    assert!(steps.is_some_and(|steps| !steps.is_empty() && steps.values().all(Value::is_u64)));
    Ok(())
}

fn lists(guest: &Guest, [first, second]: [&Gpu; 2]) -> Result<()> {
    let each = [json(guest, "-g 0 info")?, json(guest, "-g 1 info")?];
    assert_eq!(json(guest, "-g all info")?, json!(each));
    let uuid = each[1]["uuid"].as_str().unwrap_or_default();
    for name in [
        &uuid.to_uppercase(),
        &uuid.to_lowercase(),
        "pci_0000_02_00_0",
        "00000000:02:00.0",
    ] {
        assert_eq!(json(guest, &format!("-g {name} info"))?, each[1]);
    }
    assert_eq!(
        json(guest, &format!("-g {uuid},0,1 info"))?,
        json!([each[1], each[0]])
    );

    let ecc = json_with_code(guest, "-g 1,0,09:00.0 ecc", 5)?;
    assert_eq!(
        json!([
            ecc[0]["error"]["kind"],
            ecc[1]["address"],
            ecc[1]["active"],
            ecc[2]["error"]["kind"]
        ]),
        json!(["unsupported", first.address, true, "not_found"])
    );
    // gspctl must read stdin once, and send the same parameters to both GPUs.
    let replies = guest
        .json("echo 01000000 2d | gspctl --json -g all call BUS_GET_INFO_V2 --pad --hex-file -")?;
    assert_eq!(
        json!([replies[0]["status"], replies[1]["status"]]),
        json!([0, 0])
    );
    refuses(
        guest,
        "-g all dump --now --save /tmp/both",
        2,
        &["works with only one GPU"],
    )?;
    let row = |gpu: &Gpu| format!("{} running", gpu.address);
    prints(
        guest,
        "-g all sensors -w 0.01 -n 2",
        &["ADDRESS STATE GPU C", &row(first), &row(second)],
    )
}

pub fn several_gpus(guest: &Guest) -> Result<()> {
    refuses(guest, "list", 3, &["no NVIDIA GPU"])?;
    let (first, second) = (guest.plug("gh100")?, guest.plug("gb202")?);
    refuses(
        guest,
        "info",
        3,
        &["module is not loaded", "gspctl bind 0000:01:00.0"],
    )?;
    prints(
        guest,
        "list",
        &["- 0000:02:00.0 10de:2b85 - -", "module is not loaded"],
    )?;
    guest.insmod("")?;

    let mut list = json(guest, "list")?;
    for (index, gpu) in [&first, &second].into_iter().enumerate() {
        let chip = gpu.config.chip;
        let (id, name) = (
            format!("10de:{:04x}", chip.pci_device()),
            chip.name().to_uppercase(),
        );
        let expected = json!({
            "index": index, "address": gpu.address, "pci_id": id, "driver": "nvgsp", "state": "running",
            "chip": name, "vram_mib": chip.vram_mib(), "name": chip.board(),
        });
        let gate = list[index].as_object_mut().unwrap().remove("gate");
        assert_eq!(gate.unwrap()["state"], "dirty");
        assert_eq!(list[index], expected);
        prints(
            guest,
            "list",
            &[&format!(
                "{index} {} {id} nvgsp running {name} {} {}",
                gpu.address,
                chip.vram_mib(),
                chip.board()
            )],
        )?;
    }
    info(guest, &second)?;
    for (selection, chip) in [("", "GH100"), ("-g 1", "GB202"), ("-g 02:00.0", "GB202")] {
        assert_eq!(json(guest, &format!("info {selection}"))?["chip"], chip);
    }
    lists(guest, [&first, &second])?;
    refuses(guest, "-g 2 info", 3, &["no GPU 2"])?;
    refuses(
        guest,
        "-g 00:00.0 info",
        3,
        &["no NVIDIA GPU at 0000:00:00.0"],
    )?;
    for command in [
        "ecc disable",
        "recover",
        "unbind",
        "call GPU_SET_ECC_CONFIGURATION --hex 00000000",
    ] {
        refuses(guest, command, 2, &["any of 2", "--gpu"])?;
    }

    // A feature that a consumer board lacks must give a clear error, or be shown as absent.
    refuses(guest, "-g 1 ecc", 5, &["ECC is not supported on this GPU"])?;
    warm_sensors(guest, &second)?;
    assert_eq!(
        json(guest, "-g 1 sensors")?["temperature_memory_c"],
        Value::Null
    );
    prints(guest, "-g 1 sensors", &["Memory temperature: - Power"])
}
