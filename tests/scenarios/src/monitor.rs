// SPDX-License-Identifier: GPL-2.0

//! Tests the driver's files in hwmon, sysfs and debugfs.

use super::fwtest::{self, await_model, word};
use crate::card::{Card, IMPATIENT, PATIENT, QUICK};
use crate::gspctl::refuses;
use anyhow::{ensure, Context, Result};
use gpu_model::rm::SensorMode;
use serde_json::{from_str, from_value, json, Value};
use std::{collections::BTreeMap, time::Instant};
use vm::{wait_for, Driver, Gpu, Guest, Job, Suite};

const SET_DATA_POLL: u32 = 0x2080_0aff;

const TEMPERATURE: &str = "hwmon/hwmon*/temp1_input";
const MEMORY_TEMPERATURE: &str = "hwmon/hwmon*/temp2_input";

/// Each sensor's file, and the text that it must contain for the GPU model's values.
const SENSORS: [(&str, &str); 15] = [
    (TEMPERATURE, "45500"),
    (MEMORY_TEMPERATURE, "52250"),
    ("hwmon/hwmon*/power1_average", "71250000"),
    ("hwmon/hwmon*/power1_input", "73500000"),
    ("hwmon/hwmon*/power1_cap", "350000000"),
    ("nvgsp/clock_graphics_mhz", "1695"),
    ("nvgsp/clock_memory_mhz", "9751"),
    ("nvgsp/clock_video_mhz", "1515"),
    ("nvgsp/clock_sm_mhz", "1680"),
    ("nvgsp/load_gpu_percent", "37"),
    ("nvgsp/load_memory_percent", "12"),
    ("nvgsp/load_encoder_percent", "5"),
    ("nvgsp/load_decoder_percent", "9"),
    ("nvgsp/pstate", "2"),
    ("nvgsp/throttle_reasons", "0x24"),
];

pub fn register(suite: &mut Suite) {
    suite.debug("sensors", sensors);
    suite.stock("lm_sensors", lm_sensors);
    suite.stock(
        "unwritten_readings_are_absent",
        unwritten_readings_are_absent,
    );
    suite.stock("polled_on_demand", polled_on_demand);
    suite.stock("hang_under_a_reader", hang_under_a_reader);
    suite.stock("stale_readings_are_absent", stale_readings_are_absent);
    suite.stock("no_torn_reads", no_torn_reads);
    suite.debug("readers_can_be_killed", readers_can_be_killed);
    suite.debug("unbind_under_readers", unbind_under_readers);
    suite.stock("shows_no_dma_address", shows_no_dma_address);
    suite.debug("debugfs", debugfs);
}

/// Reads a file `count` times, and returns how often each value or errno occurred.
fn sample(guest: &Guest, gpu: &Gpu, file: &str, count: u32) -> Result<BTreeMap<String, u32>> {
    let line = format!(
        "fwtest sample count={count} file=$(echo {}/{file})",
        gpu.sysfs
    );
    Ok(from_value(guest.json(line)?)?)
}

fn read(guest: &Guest, gpu: &Gpu, file: &str) -> Result<String> {
    let mut results = sample(guest, gpu, file, 1)?.into_keys();
    results.next().context("there is no result")
}

/// Waits for the firmware's first sensor readings. On a busy host they can take longer than one
/// read waits.
fn warm_up(guest: &Guest, gpu: &Gpu) -> Result<()> {
    guest.wait_until(format!("cat {}/{TEMPERATURE}", gpu.sysfs))
}

/// Returns a shell command that reads `files` ten times a second, for ever.
fn watcher(gpu: &Gpu, files: &str) -> String {
    format!(
        "cd {}; while :; do cat {files} >/dev/null 2>&1; sleep 0.1; done",
        gpu.sysfs
    )
}

/// Checks every sensor's value, before and after a recovery. It uses a board with HBM, because only
/// those have every sensor.
fn sensors(guest: &Guest) -> Result<()> {
    let gpu = fwtest::start(guest, "gh100")?;
    let in_gpu = |line: &str| guest.sh(format!("cd {} && {line}", gpu.sysfs));
    assert_eq!(
        in_gpu("cd hwmon/hwmon* && cat name temp1_label temp2_label")?,
        "nvgsp\ngpu\nmemory"
    );
    gpu.model.inject("thermal-slowdown=0x20".parse()?);
    let read_all = format!("cat {}", SENSORS.map(|(file, _)| file).join(" "));
    let values = SENSORS.map(|(_, value)| value).join("\n");
    warm_up(guest, &gpu)?;
    assert_eq!(in_gpu(&read_all)?, values);

    in_gpu("echo 1 >nvgsp/recover")?;
    warm_up(guest, &gpu)?;
    assert!(gpu.model.report().rm.sensor_page.is_some());
    assert_eq!(in_gpu(&read_all)?, values);
    Ok(())
}

fn lm_sensors(guest: &Guest) -> Result<()> {
    let gpu = fwtest::start(guest, "gh100")?;
    warm_up(guest, &gpu)?;
    let text = guest.sh("sensors")?;
    for part in ["nvgsp-pci-0100", "+45.5", "350.00 W"] {
        assert!(text.contains(part), "{text}");
    }
    let chip = &guest.json("sensors -j")?["nvgsp-pci-0100"];
    assert_eq!(chip["gpu"], json!({ "temp1_input": 45.5 }));
    assert_eq!(chip["memory"], json!({ "temp2_input": 52.25 }));
    assert_eq!(
        chip["power1"],
        json!({ "power1_average": 71.25, "power1_input": 73.5, "power1_cap": 350.0 })
    );
    Ok(())
}

fn unwritten_readings_are_absent(guest: &Guest) -> Result<()> {
    let gpu = guest.plug("ga102")?;
    gpu.model.rm(|rm| rm.set_sensor_mode(SensorMode::Silent));
    guest.load(Driver::Nvgsp, &gpu)?;
    for (file, _) in SENSORS {
        assert_eq!(read(guest, &gpu, file)?, "ENODATA", "{file}");
    }

    // This board has no memory temperature sensor, so the firmware reports 0, which must not be
    // shown.
    gpu.model.rm(|rm| rm.set_sensor_mode(SensorMode::Steady));
    warm_up(guest, &gpu)?;
    assert_eq!(read(guest, &gpu, MEMORY_TEMPERATURE)?, "ENODATA");
    Ok(())
}

fn polled_on_demand(guest: &Guest) -> Result<()> {
    let gpu = fwtest::start(guest, "gh100")?;
    guest.sh(format!(
        "cd {} && cat nvgsp/state hwmon/hwmon*/name",
        gpu.sysfs
    ))?;
    assert_eq!(fwtest::arrivals(&gpu).get(&SET_DATA_POLL), None);

    let watching = guest.spawn(watcher(&gpu, TEMPERATURE))?;
    await_model(&gpu, "polling start", |report| report.rm.poll_mask != 0)?;
    warm_up(guest, &gpu)?;
    // Reading a sensor must not send a command to the firmware each time.
    sample(guest, &gpu, TEMPERATURE, 200)?;
    assert!(fwtest::arrivals(&gpu)[&SET_DATA_POLL] < 10);
    drop(watching);
    await_model(&gpu, "polling stop", |report| report.rm.poll_mask == 0)?;

    // The shared page still holds the old readings, which the driver must not return as current.
    gpu.model.rm(|rm| rm.set_sensor_mode(SensorMode::Silent));
    assert_eq!(read(guest, &gpu, TEMPERATURE)?, "ENODATA");
    gpu.model.rm(|rm| rm.set_sensor_mode(SensorMode::Steady));
    warm_up(guest, &gpu)
}

/// Starts an unprivileged process that keeps reading a sensor, and waits for the first reading. The
/// process runs until the returned job is dropped.
pub fn watch(card: &Card) -> Result<Job> {
    let line = format!("su nobody -c '{}'", watcher(&card.gpu, TEMPERATURE));
    let watching = card.guest.spawn(line)?;
    warm_up(card.guest, &card.gpu)?;
    Ok(watching)
}

/// Checks that the sensor stops returning its last reading within ten seconds. The driver's own
/// limit is two seconds.
fn goes_stale(card: &Card) -> Result<()> {
    let file = format!("{}/{TEMPERATURE}", card.gpu.sysfs);
    let line = format!("for n in $(seq 40); do cat {file} || exit; sleep 0.25; done");
    let output = card.guest.fails(line)?;
    ensure!(output.stderr.contains("No data available"), "{output}");
    Ok(())
}

/// Checks that the driver notices hung firmware while a process reads the sensors. The reader keeps
/// the sampling on, so the driver would otherwise have no reason to send a command.
fn hang_under_a_reader(guest: &Guest) -> Result<()> {
    let card = Card::start(guest, "gh100", &format!("{IMPATIENT} auto_recover=0"))?;
    let _watching = watch(&card)?;
    card.inject("hang")?;
    goes_stale(&card)?;
    // `gspctl sensors` must show no values while the driver's command is waiting, and an error once
    // it has timed out.
    let sensors: Value = from_str(&guest.run("gspctl --json sensors")?.stdout)?;
    let mut values = sensors.as_object().context("no sensors")?.values();
    assert!(!values.any(Value::is_number), "{sensors}");

    card.becomes("failed")?;
    card.expect_first_log_line(&["the GSP does not answer", &format!("{SET_DATA_POLL:#x}")])?;
    refuses(guest, "sensors", 7, &["is failed"])?;
    let metrics = guest.sh("gspctl metrics")?;
    for label in ["state=\"failed\"", "verdict=\"unknown\"", "xid=\"119\""] {
        let end = format!("{label}}} 1");
        assert!(metrics.lines().any(|l| l.ends_with(&end)), "{metrics}");
    }
    guest.sh(card.recover_line())?;
    warm_up(guest, &card.gpu)
}

/// Tests firmware that stops updating the sensors but still answers commands. The driver must ask
/// it to resume, at most every two seconds, and must not reset it.
fn stale_readings_are_absent(guest: &Guest) -> Result<()> {
    let card = Card::start(guest, "gh100", "")?;
    let (gpu, _watching) = (&card.gpu, watch(&card)?);
    let requests = || fwtest::arrivals(gpu)[&SET_DATA_POLL];
    let (start, before) = (Instant::now(), requests());
    gpu.model.rm(|rm| rm.set_sensor_mode(SensorMode::Silent));
    goes_stale(&card)?;
    wait_for("another request", || Ok(requests() > before))?;
    sample(guest, gpu, TEMPERATURE, 200)?;
    assert!(requests() - before <= 1 + start.elapsed().as_secs() / 2);

    gpu.model.rm(|rm| rm.set_sensor_mode(SensorMode::Steady));
    warm_up(guest, gpu)?;
    card.is_unharmed()
}

/// Checks that a read never returns a half-written value. The model is in the middle of an update
/// half of the time, and the shared data is then garbage.
fn no_torn_reads(guest: &Guest) -> Result<()> {
    let gpu = fwtest::start(guest, "gh100")?;
    gpu.model.rm(|rm| rm.set_sensor_mode(SensorMode::Churn));
    warm_up(guest, &gpu)?;
    for (file, value) in [SENSORS[0], SENSORS[4], SENSORS[8], SENSORS[12]] {
        let mut results = sample(guest, &gpu, file, 500)?;
        // A read may fail, if the busy host pauses the model in the middle of an update.
        results.retain(|result, _| result != "EAGAIN" && result != "ENODATA");
        assert!(results.keys().eq([value]), "{file}: {results:?}");
    }
    Ok(())
}

/// Checks that any number of sensor readers cause only one command, and that they can all be killed
/// while the firmware delays its reply.
fn readers_can_be_killed(guest: &Guest) -> Result<()> {
    let card = Card::start(guest, QUICK, PATIENT)?;
    card.inject(&format!("late-reply=600000@{SET_DATA_POLL:#x}"))?;
    let read = |file| guest.spawn(format!("exec cat {}/{file}", card.gpu.sysfs));
    let first = read(TEMPERATURE)?;
    card.await_fault()?;
    let others = [read(MEMORY_TEMPERATURE)?, read("nvgsp/pstate")?];
    guest.wait_until("[ $(grep -l '(cat) D' /proc/[0-9]*/stat | wc -l) -ge 3 ]")?;
    // Kill the first reader last, in case the others wait for a lock that it holds.
    for reader in others.into_iter().chain([first]) {
        reader.kill()?;
        assert_ne!(reader.wait()?.status, 0);
    }
    assert_eq!(card.counter("timeouts")?, 0);
    assert_eq!(fwtest::arrivals(&card.gpu)[&SET_DATA_POLL], 1);
    card.is_unharmed()
}

/// Unbinds the driver while its files are open and being read. KASAN detects any use after free.
fn unbind_under_readers(guest: &Guest) -> Result<()> {
    let gpu = fwtest::start(guest, "gh100")?;
    let debugfs = format!("/sys/kernel/debug/nvgsp/{}", gpu.address);
    let files = format!("{TEMPERATURE} nvgsp/pstate {debugfs}/*");
    let _watching = guest.spawn(watcher(&gpu, &files))?;
    warm_up(guest, &gpu)?;
    let late = guest.run(format!(
        "cd {}; exec 3<{debugfs}/logrm 4<nvgsp/pstate 5<$(echo {TEMPERATURE})
         echo {} >driver/unbind
         for fd in 3 4 5; do cat <&$fd >/dev/null || echo refused; done",
        gpu.sysfs, gpu.address
    ))?;
    assert_eq!(late.stdout, "refused\n".repeat(3), "{late}");
    guest.sh(format!(
        "cd {} && [ ! -e nvgsp -a ! -e hwmon -a ! -e {debugfs} ]",
        gpu.sysfs
    ))?;
    let report = gpu.model.report();
    assert_eq!((report.unloads, report.rm.sensor_page), (1, None));
    Ok(())
}

/// Checks that `last_error`, which any user can read, never shows a DMA address. A mailbox register
/// still holds such an address if the firmware failed before reading it.
fn shows_no_dma_address(guest: &Guest) -> Result<()> {
    let card = Card::start(guest, QUICK, "auto_recover=0")?;
    let mut shown = Vec::new();
    for (fault, cause) in [
        ("riscv-inactive", "never started"),
        // These faults normally leave an error code in the mailbox. Give them a value that looks
        // like an address instead.
        ("booter-error=0x7654000", "Booter load failed"),
        ("resume-error=0x7654000", "SEC2 did not resume"),
        ("halt-in-boot=0x7654000", "the GSP has halted"),
    ] {
        card.inject(fault)?;
        guest.fails(card.recover_line())?;
        let file = format!("{}/nvgsp/last_error", card.gpu.sysfs);
        let error = guest.sh(format!("su nobody -c 'cat {file}'"))?;
        ensure!(error.contains(cause), "{fault}: {error}");
        shown.extend(error.contains("0x").then_some(error));
        let given = fault.contains('=').then_some("_mailbox0: 0x07654000");
        card.take_dump(given.as_slice())?;
    }
    assert_eq!(shown, [""; 0]);
    Ok(())
}

fn debugfs(guest: &Guest) -> Result<()> {
    let gpu = fwtest::start(guest, "gh100")?;
    let path = |name| format!("/sys/kernel/debug/nvgsp/{}/{name}", gpu.address);
    for (name, text) in [
        ("loginit", "model: LIBOS has started"),
        ("logrm", "model: RM is up"),
    ] {
        let log = guest.get(&path(name))?;
        assert_eq!(log.len(), 64 << 10);
        let written = &log[8..][..8 * word(&log, 0) as usize];
        assert!(String::from_utf8_lossy(written).contains(text), "{name}");
    }
    assert_eq!(guest.get(&path("logintr"))?.len(), 64 << 10);

    let numbers = |name| crate::card::debugfs_numbers(guest, &gpu, name);
    assert!(numbers("boot_times")?.values().sum::<u64>() > 0);

    fwtest::run(guest, &gpu, "upload count=2")?;
    fwtest::await_no_handles(&gpu)?;
    // The commands are the probe's, three allocations, the two uploads and one free.
    let (queue, answered) = (numbers("queue")?, gpu.model.report().rpcs);
    let answered = answered.iter().filter(|rpc| rpc.posted.is_some()).count() as u64;
    // Add the two commands that are queued before the boot, which get no reply.
    assert_eq!((queue["commands"], queue["timeouts"]), (answered + 2, 0));
    assert!(
        queue["continuations"] >= 2 * 5 && queue["replies"] >= answered,
        "{queue:?}"
    );
    assert!(guest.read(path("rpcs"))?.contains("control=0x20804003"));
    Ok(())
}
