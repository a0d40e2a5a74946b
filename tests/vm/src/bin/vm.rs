// SPDX-License-Identifier: GPL-2.0

//! Implements `make run`, `make shell` and `make trial`. The Makefile passes each setting
//! `NAME=value` as the environment variable `NVGSP_NAME`.

use anyhow::{bail, ensure, Context, Result};
use gpu_model::{Chip, Config, Fault, GspState};
use nvgsp_vm::trial::{self, Trial};
use nvgsp_vm::{interrupt, vfio};
use rustix::termios::tcgetwinsize;
use std::error::Error;
use std::path::PathBuf;
use std::process::ExitCode;
use std::str::FromStr;
use std::time::Duration;
use std::{env, fs, io};
use vm::foreign::Tree;
use vm::{all_of, fault, kit, parts};
use vm::{Arch, Driver, Files, Guest, Kernel, Machine, Parts, Session, Subject};

const MAX_GPUS: usize = 8;
/// The chips that `GPUS=` uses when `CHIP=` is not given. They cover every family, and the first
/// three cover the three boot sequences.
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
        (least..=MAX_GPUS).contains(&count),
        "GPUS must be from {least} to {MAX_GPUS}, not {count}"
    );
    let faults: Vec<Fault> = setting("FAULT").map_or(Ok(Vec::new()), |text| list(&text))?;
    let vram_mib = number("VRAM")?;

    let config = |&chip| Config {
        vbios: vbios.clone(),
        vram_mib,
        faults: faults.clone(),
        ..Config::new(chip, Config::default().firmware_dir)
    };
    Ok(chips.iter().cycle().take(count).map(config).collect())
}

/// Fails if one of the settings in `names` was given, because it conflicts with `other`.
fn exclude(other: &str, names: &[&str]) -> Result<()> {
    match names.iter().find(|name| setting(name).is_some()) {
        Some(name) => bail!("{name}= does not go with {other}"),
        None => Ok(()),
    }
}

fn subject() -> Result<Subject> {
    let Some(address) = setting("DEVICE") else {
        return Ok(Subject::Models(gpus()?));
    };
    exclude("DEVICE=", &["CHIP", "VBIOS", "VRAM", "GPUS", "FAULT"])?;
    let gpu = nvgsp_host::preflight::find(&nvgsp::System::new(), &address)?;
    Ok(Subject::Device(gpu.address()))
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

/// Returns the guest's architecture, and fails if another setting conflicts with it. The Makefile
/// has already checked `ARCH` and `PAGES`, and combined them into `FLAVOUR`.
fn arch() -> Result<Arch> {
    let flavour = setting("FLAVOUR");
    let mut arm64 = [Arch::Arm64, Arch::Arm64Pages16k].into_iter();
    let Some(arch) = arm64.find(|arch| Some(arch.flavour()) == flavour.as_deref()) else {
        return Ok(Arch::X86_64);
    };
    exclude("ARCH=arm64", &["DEVICE", "MODULE", "LINUX"])?;
    let peer = !matches!(driver()?, None | Some(Driver::Nvgsp));
    ensure!(!peer, "an arm64 guest has neither nouveau nor nova-core");
    let debug = setting("KERNEL").as_deref() == Some("debug");
    ensure!(!debug, "the debug kernel is built only for x86-64");
    Ok(arch)
}

/// Builds the files of a guest with the slots, firmware and memory that the GPUs in `subject` need.
fn build(machine: Machine, subject: &mut Subject) -> Result<Parts> {
    subject.device().map(vfio::examine).transpose()?;
    let kernel = match setting("KERNEL").as_deref() {
        None | Some("stock") => Kernel::Stock,
        Some("debug") => Kernel::Debug,
        Some(other) => bail!("KERNEL={other} is neither stock nor debug"),
    };
    let mut machine = Machine {
        kernel,
        arch: arch()?,
        ..machine
    };
    let Subject::Models(gpus) = subject else {
        // Keep the guest small, because vfio-pci locks all of its RAM in the host's memory.
        machine.memory_mib = machine.memory_mib.min(1024);
        return Parts::build(&machine);
    };
    machine.slots = gpus.len();
    machine.firmware = Some(gpus.iter().map(|gpu| gpu.chip.to_string()).collect());
    let parts = Parts::build(&machine)?;
    for gpu in gpus {
        gpu.firmware_dir = parts.firmware_dir();
    }
    Ok(parts)
}

/// The driver module that a run loads, and the shell command that loads it.
struct Load {
    name: String,
    line: String,
}

fn own_guest(terminal: bool, subject: &mut Subject) -> Result<(Parts, Option<Load>)> {
    let driver = driver()?;
    let machine = Machine {
        nvgsp: matches!(driver, None | Some(Driver::Nvgsp)),
        nouveau: driver == Some(Driver::Nouveau),
        nova_core: driver == Some(Driver::NovaCore),
        terminal,
        ..Machine::new(Kernel::Stock)
    };
    let load = driver.map(|driver| Load {
        name: driver.module().into(),
        line: driver.load_line().into(),
    });
    Ok((build(machine, subject)?, load))
}

fn foreign_guest(terminal: bool, subject: &mut Subject) -> Result<(Parts, Option<Load>)> {
    exclude("MODULE= or LINUX=", &["KERNEL"])?;
    let (module, driver) = (setting("MODULE").map(PathBuf::from), driver()?);
    if module.is_some() {
        exclude("MODULE=", &["PEER"])?;
    }
    let machine = Machine {
        nvgsp: false,
        terminal,
        ..Machine::new(Kernel::Stock)
    };
    let mut parts = build(machine, subject)?;
    parts.all_firmware = true;
    let tree = match setting("LINUX") {
        Some(directory) => Tree::adopt(&mut parts, directory.as_ref())?,
        None => Tree::stock(&parts),
    };

    let in_tree = |driver: Driver| tree.find(driver.module()).map(PathBuf::from);
    let file = match (module, setting("PEER"), driver) {
        (Some(file), ..) => Some(file),
        (None, None, _) => Driver::ALL.into_iter().find_map(in_tree).or_else(|| {
            eprintln!("  LINUX   its modules.order has no GPU driver, so one has to be built in");
            None
        }),
        (None, Some(_), Some(peer)) => {
            Some(in_tree(peer).with_context(|| format!("LINUX= has no module {peer}"))?)
        }
        (None, Some(_), None) => None,
    };
    let Some(file) = file else {
        return Ok((parts, None));
    };
    let (name, mut line) = tree.add(&mut parts, &file)?;
    if name == Driver::Nouveau.module() {
        line += Driver::Nouveau
            .load_line()
            .trim_start_matches("modprobe nouveau");
    } else if name == Driver::Nvgsp.module() {
        parts::make(&["build/gspctl"])?;
        parts.programs.push(parts::checkout().join("build/gspctl"));
    }
    Ok((parts, Some(Load { name, line })))
}

/// Runs the interactive shell, the user's `CMD` or the default command, in a guest whose driver is
/// already loaded.
fn work(guest: &Guest, load: Option<&Load>, addresses: &[String]) -> Result<()> {
    if guest.parts.machine.terminal {
        eprintln!("This is the guest's shell. Try gspctl, dmesg or fault; exit ends the guest.");
        // Full-screen programs need the terminal's size, and QEMU does not pass it on.
        let size = tcgetwinsize(io::stdin()).map(|size| (size.ws_row, size.ws_col));
        let (rows, columns) = size.ok().filter(|size| size.0 > 0).unwrap_or((24, 80));
        let shell = guest.spawn(format!(
            "(stty rows {rows} cols {columns}; setsid -c sh -i) </dev/hvc0 >/dev/hvc0 2>&1; :"
        ))?;
        shell.wait_for(Duration::MAX)?;
        return Ok(());
    }
    let name = load.map(|load| load.name.replace('_', "-"));
    let line = match (setting("CMD"), name.as_deref()) {
        (Some(line), _) => line,
        (None, Some("nvgsp")) if addresses.len() == 1 => "gspctl info".into(),
        (None, Some("nvgsp")) => {
            let info = |address| format!("gspctl --gpu {address} info");
            let lines: Vec<_> = addresses.iter().map(info).collect();
            lines.join(" && echo && ")
        }
        (None, None) if setting("PEER").is_some() => bail!("PEER=none needs a CMD"),
        (None, name) => return confirm_bound(guest, name, addresses),
    };
    let status = guest.spawn(&line)?.echoed().wait_for(Duration::MAX)?.status;
    ensure!(status == 0, "`{line}` ended with status {status}");
    Ok(())
}

/// Checks that a driver is bound to each GPU, and prints whether the GPU's firmware is running.
/// `name` is the driver's module, or `None` if the driver is built into the kernel.
fn confirm_bound(guest: &Guest, name: Option<&str>, addresses: &[String]) -> Result<()> {
    let (name, models) = (name.unwrap_or("the kernel"), guest.gpus());
    for (index, address) in addresses.iter().enumerate() {
        let model = models.get(index);
        let gpu = model.map_or("GPU".into(), ToString::to_string);
        let driver = guest.run(format!("[ -e /sys/bus/pci/devices/{address}/driver ]"))?;
        ensure!(driver.status == 0, "{name} did not take the {gpu}");
        match model.is_none_or(|gpu| gpu.model.report().gsp == GspState::Running) {
            true => println!("{name} has booted the {gpu}"),
            false => println!("{name} has taken the {gpu}, and its firmware is not running"),
        }
    }
    Ok(())
}

fn load_and_run(guest: &Guest, load: Option<&Load>, addresses: &[String]) -> Result<()> {
    let mut shown = guest.mark()?;
    let mut show_log = || {
        eprint!("{}", guest.log_since(shown)?);
        shown = guest.mark()?;
        anyhow::Ok(())
    };
    let parameters = setting("PARAMS").unwrap_or_default();
    let worked = load
        .map(|load| guest.sh(format!("{} {parameters}", load.line)))
        .transpose()
        .and_then(|_| show_log())
        .and_then(|()| fault::offer(guest, || work(guest, load, addresses)));
    // Unload the driver, so that the model checks the unload too. A failed rmmod is not an error,
    // since a process that the user's command left running may hold the module.
    let unloaded = worked.and_then(|()| {
        let line = load.map(|load| format!("rmmod {}", load.name));
        line.map(|line| guest.run(line)).transpose()
    });

    let outcome = all_of([unloaded.map(drop), guest.check_log(), guest.check_models()]);
    if outcome.is_err() && show_log().is_err() {
        eprintln!("{}", guest.last_words().unwrap_or_default());
    }
    let transcript = parts::checkout().join("build/run/transcript.log");
    fs::write(transcript, guest.take_transcript())?;
    outcome
}

fn run(terminal: bool) -> Result<()> {
    arch()?;
    let mut subject = subject()?;
    let files = setting("FILES").as_deref().map(Files::parse).transpose()?;
    let (mut parts, load) = match setting("MODULE").or(setting("LINUX")) {
        Some(_) => foreign_guest(terminal, &mut subject)?,
        None => own_guest(terminal, &mut subject)?,
    };
    if let Some(files) = files {
        files.add_to(&mut parts)?;
    }
    let addresses = subject.addresses();
    let session = Session {
        parts,
        subject,
        console: parts::checkout().join("build/run/console.log"),
        trace: setting("TRACE").map(PathBuf::from),
        driver: load
            .as_ref()
            .map_or("none".into(), |load| load.name.clone()),
    };
    interrupt::catch()?;
    session.run(|guest| load_and_run(guest, load.as_ref(), &addresses))
}

fn run_trial() -> Result<()> {
    let others = [
        "CMD", "PEER", "MODULE", "LINUX", "PARAMS", "KERNEL", "FILES",
    ];
    exclude("a trial", &others)?;
    let wipes = match setting("WIPE").as_deref() {
        None | Some("no") => false,
        Some("yes") => exclude("a wipe", &["TRACE"]).map(|()| true)?,
        Some(other) => bail!("WIPE= is yes or no, not {other}"),
    };
    let mut subject = subject()?;
    ensure!(subject.addresses().len() == 1, "a trial is of one GPU");
    let trial = Trial::new(
        "build/trial".as_ref(),
        kit::version(),
        None,
        subject.device(),
        wipes,
    )?;
    let run = || {
        let session = Session {
            parts: build(kit::machine(), &mut subject)?,
            subject,
            console: trial.file("console"),
            trace: setting("TRACE").map(PathBuf::from),
            driver: "nvgsp".into(),
        };
        interrupt::catch()?;
        session.run(|guest| trial.run(guest, &|| guest.check_models(), &trial::print))
    };
    trial.finish(run())
}

fn main() -> ExitCode {
    vfio::serve_if_asked();
    if setting("FAULT").as_deref() == Some("list") {
        print!("FAULT={}", fault::list());
        return ExitCode::SUCCESS;
    }
    let outcome = match env::args().nth(1).as_deref() {
        Some("trial") => run_trial(),
        command => run(command == Some("shell")),
    };
    match outcome {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error:#}");
            ExitCode::FAILURE
        }
    }
}
