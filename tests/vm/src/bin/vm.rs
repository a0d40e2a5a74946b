// SPDX-License-Identifier: GPL-2.0

//! `make run` and `make shell`. The Makefile passes `NAME=value` as the variable `NVGSP_NAME`.

use anyhow::{bail, ensure, Context, Result};
use gpu_model::{Chip, Config, Fault, FaultKind};
use std::error::Error;
use std::path::PathBuf;
use std::process::ExitCode;
use std::str::FromStr;
use std::time::Duration;
use std::{env, fs};
use vm::{parts, Driver, Guest, Kernel, Machine, Parts};

const MOST_GPUS: usize = 8;
/// One of each family, the three ways to boot first.
const MIXED_CHIPS: &str = "ga102,tu102,gh100,ad102,gb202,ga100,tu116,gb100";

fn setting(name: &str) -> Option<String> {
    let value = env::var_os(format!("NVGSP_{name}"))?;
    (!value.is_empty()).then(|| value.to_string_lossy().into())
}

fn number<T: FromStr>(name: &str) -> Result<Option<T>> {
    let parse = |text: String| {
        let number = text.parse().ok();
        number.with_context(|| format!("{name}={text} is not a whole number"))
    };
    setting(name).map(parse).transpose()
}

fn list<T: FromStr<Err: Error + Send + Sync + 'static>>(text: &str) -> Result<Vec<T>> {
    text.split(',')
        .map(|item| Ok(item.trim().parse()?))
        .collect()
}

fn gpus() -> Result<Vec<Config>> {
    let vbios = setting("VBIOS").map(PathBuf::from);
    if let Some(path) = &vbios {
        fs::read(path).with_context(|| format!("cannot read VBIOS={}", path.display()))?;
    }
    let named = setting("CHIP").or(vbios.as_ref().map(|_| "ga102".into()));
    let chips: Vec<Chip> = list(named.as_deref().unwrap_or(MIXED_CHIPS))?;
    let least = if named.is_some() { chips.len() } else { 1 };
    let count = number("GPUS")?.unwrap_or(least);
    ensure!(
        (least..=MOST_GPUS).contains(&count),
        "GPUS must be from {least} to {MOST_GPUS}, not {count}"
    );
    let faults: Vec<Fault> = setting("FAULT").map_or(Ok(Vec::new()), |text| list(&text))?;
    let vram_mib = number("VRAM")?;

    let config = |&chip| Config {
        chip,
        vbios: vbios.clone(),
        vram_mib,
        faults: faults.clone(),
        ..Config::default()
    };
    Ok(chips.iter().cycle().take(count).map(config).collect())
}

fn driver() -> Result<Option<Driver>> {
    match setting("PEER").as_deref() {
        None => Ok(Some(Driver::Nvgsp)),
        Some("nouveau") => Ok(Some(Driver::Nouveau)),
        Some("nova-core") => Ok(Some(Driver::NovaCore)),
        Some("none") => Ok(None),
        Some(other) => bail!("PEER={other} is none of nouveau, nova-core and none"),
    }
}

fn machine(driver: Option<Driver>, gpus: &[Config], terminal: bool) -> Result<Machine> {
    let kernel = match setting("KERNEL").as_deref() {
        None | Some("stock") => Kernel::Stock,
        Some("debug") => Kernel::Debug,
        Some(other) => bail!("KERNEL={other} is neither stock nor debug"),
    };
    let (nouveau, nova_core) = (
        driver == Some(Driver::Nouveau),
        driver == Some(Driver::NovaCore),
    );
    Ok(Machine {
        nvgsp: !nouveau && !nova_core,
        nouveau,
        nova_core,
        slots: gpus.len(),
        firmware: Some(gpus.iter().map(|gpu| gpu.chip.to_string()).collect()),
        terminal,
        ..Machine::new(kernel)
    })
}

fn list_faults() {
    println!("FAULT=NAME[=N][@FUNCTION_OR_CONTROL][:always][,...], where NAME is one of:");
    for kind in FaultKind::ALL {
        println!("  {:20} {}", kind.name(), kind.description());
    }
}

/// Does what the user came for, in a guest whose driver is loaded.
fn work(guest: &Guest, driver: Option<Driver>) -> Result<()> {
    let gpus = guest.gpus();
    if guest.parts.machine.terminal {
        eprintln!("This is the guest's shell. Try gspctl or dmesg; exit ends the guest.");
        let shell = guest.spawn("setsid -c sh -i </dev/hvc0 >/dev/hvc0 2>&1; :")?;
        shell.wait_for(Duration::MAX)?;
        return Ok(());
    }
    let line = match (setting("CMD"), driver) {
        (Some(line), _) => line,
        (None, Some(Driver::Nvgsp)) if gpus.len() == 1 => "gspctl info".into(),
        (None, Some(Driver::Nvgsp)) => {
            let info = |gpu: &vm::Gpu| format!("gspctl --gpu {} info", gpu.address);
            gpus.iter()
                .map(info)
                .collect::<Vec<_>>()
                .join(" && echo && ")
        }
        (None, Some(peer)) => {
            return gpus.iter().try_for_each(|gpu| {
                let taken = guest.driver_of(gpu)? == driver;
                ensure!(taken, "{peer} did not take the {gpu}");
                println!("{peer} has booted the {gpu}");
                Ok(())
            });
        }
        (None, None) => bail!("PEER=none needs a CMD"),
    };
    let status = guest.spawn(&line)?.echoed().wait_for(Duration::MAX)?.status;
    ensure!(status == 0, "`{line}` ended with status {status}");
    Ok(())
}

fn run(terminal: bool) -> Result<()> {
    let (mut gpus, driver) = (gpus()?, driver()?);
    let parts = Parts::build(&machine(driver, &gpus, terminal)?)?;
    for gpu in &mut gpus {
        gpu.firmware_dir = parts.firmware_dir();
    }
    let chips: Vec<_> = gpus.iter().map(|gpu| gpu.chip.name()).collect();
    eprintln!(
        "  BOOT    Linux {} with {}",
        parts.release,
        chips.join(", ")
    );
    let logs = parts::checkout().join("build/run");
    let guest = Guest::boot(&parts, &gpus, &logs.join("console.log"))?;

    let mut shown = guest.mark()?;
    let mut show_log = || {
        eprint!("{}", guest.log_since(shown)?);
        shown = guest.mark()?;
        anyhow::Ok(())
    };
    let worked = driver
        .map_or(Ok(String::new()), |driver| guest.sh(driver.load_line()))
        .and_then(|_| show_log())
        .and_then(|()| work(&guest, driver));
    // The model examines the unload too. What the command left running may prevent it.
    let unloaded = worked.and_then(|()| {
        let line = driver.map(|driver| format!("rmmod {}", driver.module()));
        line.map(|line| guest.run(line)).transpose()
    });

    let outcomes = [unloaded.map(drop), guest.check_log(), guest.check_models()];
    let errors: Vec<_> = outcomes.into_iter().filter_map(Result::err).collect();
    if !errors.is_empty() && show_log().is_err() {
        eprintln!("{}", guest.last_words().unwrap_or_default());
    }
    fs::write(logs.join("transcript.log"), guest.take_transcript())?;
    let errors: Vec<_> = errors.iter().map(|error| format!("{error:#}")).collect();
    ensure!(errors.is_empty(), "{}", errors.join("\n"));
    Ok(())
}

fn main() -> ExitCode {
    if setting("FAULT").as_deref() == Some("list") {
        list_faults();
        return ExitCode::SUCCESS;
    }
    match run(env::args().nth(1).as_deref() == Some("shell")) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error:#}");
            ExitCode::FAILURE
        }
    }
}
