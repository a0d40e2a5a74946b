// SPDX-License-Identifier: GPL-2.0

//! Runs a GPU through its whole life with one mutant active: boot, calls, interrupts, a reset and
//! the unload.

use crate::mutate::REACHED;
use crate::resets;
use crate::table::{Mutant, FSP};
use anyhow::{ensure, Context, Result};
use gpu_model::{Fault, GspState};
use std::thread;
use std::time::{Duration, Instant};
use vm::{Gpu, Guest, Kernel, Machine};

/// The timeout for a reply or an interrupt. Only a mutant makes a wait last this long.
const TIMEOUT: Duration = Duration::from_secs(5);
/// A GPU timer above this value must have been set to the time of day, rather than count from
/// reset.
const LONGEST_UPTIME: Duration = Duration::from_secs(86_400);

/// Returns a guest with most of its RAM above 1 TiB, so that a mutant that drops the upper bits of
/// an address is noticed.
pub fn machine(table: &[Mutant]) -> Machine {
    let mut chips: Vec<_> = table.iter().map(|mutant| mutant.chip.to_owned()).collect();
    chips.sort();
    chips.dedup();
    // With an AMD CPU, QEMU moves high RAM above 1 TiB if the PCI hole would otherwise overlap a
    // range that AMD reserves. The large hole forces that move.
    let arguments = [
        "-cpu",
        "max,vendor=AuthenticAMD,la57=off,phys-bits=43,erms=off,fsrm=off,fsrs=off,fzrm=off",
        "-global",
        "q35-pcihost.pci-hole64-size=1T",
    ];
    Machine {
        // The mutated module is added in place of the normal one.
        nvgsp: false,
        high_memory: true,
        slots: 1,
        firmware: Some(chips),
        qemu_arguments: arguments.map(String::from).into(),
        ..Machine::new(Kernel::Stock)
    }
}

/// Checks that a guest made from [`machine`] really has RAM at 1 TiB.
pub fn check_memory(guest: &Guest) -> Result<()> {
    let high = guest.sh("grep '^10000000000-.*System RAM' /proc/iomem");
    high.map(drop).context("the guest has no RAM at 1 TiB")
}

pub struct Outcome {
    /// The first thing that went wrong.
    pub symptom: Option<String>,
    /// Whether the driver executed the mutated code at all.
    pub reached: bool,
}

/// Runs the driver on a new GPU with the chip and faults of `mutant`. `number` selects the active
/// mutant, and 0 selects none.
pub fn run(guest: &Guest, number: usize, mutant: &Mutant) -> Result<Outcome> {
    let mut config = guest.config(mutant.chip)?;
    for fault in mutant.fault.iter().flat_map(|faults| faults.split(',')) {
        config.faults.push(fault.parse()?);
    }
    if mutant.trial() == "wipe" {
        config.vram_mib = Some(2048);
    }
    if mutant.trial() == "overwrite" {
        (config.vram_mib, config.full_bar1) = (Some(512), true);
        config
            .faults
            .extend(["tenant-data".parse::<Fault>()?, "clear-lies".parse()?]);
    }
    let gpu = guest.plug_with(config)?;

    let (result, complaint) = thread::scope(|scope| {
        let life = scope.spawn(|| match mutant.trial() {
            "wipe" => wipe(guest, &gpu, number, mutant),
            "overwrite" => overwrite(guest, &gpu, number, mutant),
            "verify" => resets::verify(guest, &gpu, number, mutant),
            "keep" => resets::keep(guest, &gpu, number),
            _ => live(guest, &gpu, number),
        });
        while !life.is_finished() && gpu.model.complaints().is_empty() {
            thread::sleep(Duration::from_millis(10));
        }
        let complaint = gpu.model.complaints().into_iter().next();
        if complaint.is_some() {
            // Take the GPU off the bus, so that the driver stops waiting for it.
            gpu.model.inject("off-bus".parse()?);
        }
        let result = life.join().ok().context("the trial panicked")?;
        anyhow::Ok((result, complaint))
    })?;
    let failure = result.and(guest.check_log()).err();
    let complaint = complaint.map(|text| format!("the model complains: {text}"));
    Ok(Outcome {
        symptom: complaint.or(failure.map(|error| format!("{error:#}"))),
        reached: guest.logged(REACHED).is_ok(),
    })
}

/// Wipes the GPU, and checks that the result is the right one for the mutant's fault.
fn wipe(guest: &Guest, gpu: &Gpu, number: usize, mutant: &Mutant) -> Result<()> {
    guest.insmod(&format!("mutant={number} auto_recover=0"))?;
    let expected = match mutant.fault {
        Some("clear-lies") => "result: not-cleared",
        Some("window-read-only") => "cause: the markers did not reach",
        Some("window-blind") => "cause: the window",
        _ => "result: cleared",
    };
    let line = format!("cd {}/nvgsp; echo 1 >wipe; xargs <last_wipe", gpu.sysfs);
    let found = guest.sh(line)?;
    ensure!(found.contains(expected), found);
    Ok(())
}

/// Each method must end as the faults call for, and a tenant's data must be gone if one worked.
fn overwrite(guest: &Guest, gpu: &Gpu, number: usize, mutant: &Mutant) -> Result<()> {
    guest.insmod(&format!("mutant={number} auto_recover=0"))?;
    let expected = match mutant.fault {
        None => "bar1 done",
        Some("bar1-blind") => "bar1 unreachable overwrite: fill done",
        Some("bar1-stuck,fill-lies") => "fill ineffective",
        Some(_) => "fill done",
    };
    let request = "echo id=1 overwrite=bar1 overwrite=fill >wipe_request";
    let found = guest.sh(format!(
        "cd {}/nvgsp; {request}; xargs <wipe_report",
        gpu.sysfs
    ))?;
    ensure!(
        found.contains("outcome: complete") && found.contains(expected),
        found
    );
    let left = gpu.model.report().tenant_bytes;
    ensure!(
        left == 0 || !expected.ends_with("done"),
        "{left} bytes of data remain"
    );
    Ok(())
}

fn live(guest: &Guest, gpu: &Gpu, number: usize) -> Result<()> {
    let timeout = TIMEOUT.as_millis();
    guest.insmod(&format!(
        "mutant={number} auto_recover=0 rpc_timeout_ms={timeout}"
    ))?;
    ensure!(guest.driver_of(gpu)?.is_some(), "the probe fails");
    // Make enough calls to wrap around both rings.
    guest
        .sh("fwtest stress calls=70 most=780")
        .context("calls fail")?;
    if gpu.config.chip.name() == FSP {
        // The upload spans several records of the queue. Only a board that supports vGPU accepts
        // it.
        gpu.model.inject("ring-full=1000".parse()?);
        guest.sh("fwtest upload").context("a long call fails")?;
    } else {
        let time = gpu.model.report().extras.time;
        ensure!(time > LONGEST_UPTIME, "the GPU's clock was not set");
    }
    interrupts(guest, gpu)?;

    let recover = format!("echo 1 >{}/nvgsp/recover", gpu.sysfs);
    guest
        .sh(format!("{recover} && fwtest stress calls=2 most=780"))
        .context("it does not recover")?;
    guest.rmmod()?;

    // Count the unloads and resets. The driver resets the GPU if an unload fails, which would
    // otherwise hide the failure.
    let report = gpu.model.report();
    let (unloads, resets) = (report.unloads, report.resets);
    let counts = format!("unloads: {unloads} of 2, resets: {resets} of 1");
    ensure!((unloads, resets) == (2, 1), counts);
    let stopped = matches!(report.gsp, GspState::Off | GspState::Unloaded);
    ensure!(stopped, "the GSP is left {:?}", report.gsp);
    ensure!(!report.wpr2_up, "WPR2 is left up");
    ensure!(!report.bus_master, "bus mastering is left on");
    Ok(())
}

/// Checks that the GPU's interrupts keep arriving. They must be counted, because the driver also
/// polls, so calls succeed even without interrupts.
fn interrupts(guest: &Guest, gpu: &Gpu) -> Result<()> {
    let counted = || {
        let counters = guest.read(format!("/sys/kernel/debug/nvgsp/{}/queue", gpu.address))?;
        let count = counters
            .lines()
            .find_map(|l| l.strip_prefix("interrupts: "));
        anyhow::Ok(count.context("no count of interrupts")?.parse::<u64>()?)
    };
    let (before, start) = (counted()?, Instant::now());
    while counted()? < before + 3 {
        ensure!(start.elapsed() < TIMEOUT, "interrupts stop coming");
        gpu.model.inject("event-burst=1".parse()?);
        thread::sleep(Duration::from_millis(30));
    }
    Ok(())
}
