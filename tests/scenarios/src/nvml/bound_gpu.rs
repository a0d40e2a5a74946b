// SPDX-License-Identifier: GPL-2.0

//! Tests NVML on a GPU that is bound to nvgsp, when the firmware hangs, the client forks or the GPU
//! is suspended.

use super::client::Client;
use super::{install, warm_up, IN_ROOT};
use anyhow::{ensure, Result};
use vm::{wait_for, Driver, Gpu, Guest};

/// Starts a T4, which has no memory temperature sensor, and a client in which `t` is that GPU's
/// handle.
fn start(guest: &Guest) -> Result<(Gpu, Client<'_>)> {
    install(guest)?;
    let client = Client::start(guest)?;
    let gpu = guest.plug("t4")?;
    guest.load(Driver::Nvgsp, &gpu)?;
    client.expect("nvmlInit(), (t := GetHandleByIndex(0)) => [null, 0]")?;
    Ok((gpu, client))
}

pub fn hung_sensors(guest: &Guest) -> Result<()> {
    const HEALTHY: &str = r#"fields(t, "MEMORY_TEMP POWER_INSTANT") => ["NOT_SUPPORTED", 73500]"#;
    let (gpu, client) = start(guest)?;
    let timeout = format!("{}/nvgsp/rpc_timeout_ms", gpu.sysfs);
    guest.sh(format!("echo 5000 >{timeout}"))?;
    warm_up(guest, &gpu)?;
    client.expect(HEALTHY)?;
    gpu.model.inject("hang".parse()?);
    client.expect(
        r#"until_error(lambda: GetTemperature(t, NVML_TEMPERATURE_GPU)) => "TIMEOUT"
           GetUtilizationRates(t) => "TIMEOUT"
           GetCurrentClocksEventReasons(t) => "TIMEOUT"
           (poller := Poller(0.05, lambda: GetPowerUsage(t))).daemon"#,
    )?;
    guest.wait_until(format!("grep 1 {}/nvgsp/recoveries", gpu.sysfs))?;
    warm_up(guest, &gpu)?;
    client.expect(format!(
        r#"[error for error in poller.stop() if error != "NOT_READY"] => ["TIMEOUT"]
           {HEALTHY}"#
    ))
}

pub fn fork(guest: &Guest) -> Result<()> {
    let (gpu, client) = start(guest)?;
    client.expect(
        r#"RegisterEvents(t, nvmlEventTypeXidCriticalError, s := nvmlEventSetCreate())
           (counts := GetTotalEccErrors(t, 0, 1)) > 0 => true
           (poller := Poller(0, lambda: GetTotalEccErrors(t, 0, 1))).daemon
           list({in_child(lambda: GetTotalEccErrors(t, 0, 1) == counts) for _ in range(10)}) => ["right"]
           poller.stop() => []
           threading.Thread(target=nvmlEventSetWait, args=(s, 600000), daemon=True).start()
           time.sleep(0.2)
           in_child(lambda: attempt(lambda: nvmlEventSetWait(s, 0)) == "TIMEOUT") => "right""#,
    )?;

    // A call to hung firmware may delay a fork, but only until the call times out.
    guest.sh(format!(
        "cd {}/nvgsp && echo 1000 >rpc_timeout_ms && echo 0 >auto_recover",
        gpu.sysfs
    ))?;
    gpu.model.inject("hang".parse()?);
    client.expect(
        r#"(poller := Poller(0, lambda: GetEccMode(t))).daemon
           time.sleep(0.2)
           in_child(lambda: attempt(lambda: GetEccMode(t)) == "RESET_REQUIRED") => "right""#,
    )
}

pub fn btop(guest: &Guest) -> Result<()> {
    install(guest)?;
    let gpu = guest.plug("t4")?;
    guest.load(Driver::Nvgsp, &gpu)?;
    let power = format!("{}/power", gpu.sysfs);
    guest.sh(format!(
        "echo 0 >{power}/autosuspend_delay_ms && echo auto >{power}/control"
    ))?;
    guest.wait_until(format!("grep suspended {power}/runtime_status"))?;
    let boots = gpu.model.report().boots;

    guest.sh(format!(
        "HOME=/tmp {IN_ROOT} tmux start-server ';' set -g remain-on-exit on ';' \
         new-session -d -x 120 -y 40 gspctl exec btop >/dev/null 2>&1"
    ))?;
    guest.defer(format!("{IN_ROOT} tmux kill-server"));
    let shows = |load: &str| {
        wait_for(&format!("btop to show a load of {load}"), || {
            let screen = guest.sh(format!("{IN_ROOT} tmux capture-pane -p"))?;
            ensure!(!screen.contains("Pane is dead"), "{screen}");
            let mut lines = screen.lines().filter_map(|line| line.split_once("GPU "));
            Ok(lines.any(|(_, figures)| figures.contains(load)))
        })
    };
    shows(" 0%")?;
    assert_eq!(gpu.model.report().boots, boots);
    guest.sh(format!("echo on >{power}/control"))?;
    shows(" 37%")
}
