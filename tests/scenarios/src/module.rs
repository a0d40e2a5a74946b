// SPDX-License-Identifier: GPL-2.0

//! Tests which firmware files the module needs, and which devices it leaves alone.

use super::boot::{boots, ONE_PER_LOADER};
use anyhow::Result;
use gpu_model::{Chip, Loader};
use std::collections::BTreeSet;
use vm::{Gpu, Guest, Machine, Suite};

pub fn register(suite: &mut Suite) {
    for chip in ONE_PER_LOADER {
        // Only some chips use the slow debug kernel, since they share most of the probe's error
        // paths.
        suite.on(
            Machine::debug_if(chip != "ga102"),
            format!("missing_firmware::{chip}"),
            move |g| missing_firmware(g, chip),
        );
        suite.on(
            Machine::debug_if(chip == "tu102"),
            format!("truncated_firmware::{chip}"),
            move |g| truncated_firmware(g, chip),
        );
    }
    suite.stock("declares_its_firmware", declares_its_firmware);
    suite.stock("has_the_version_of_gspctl", has_the_version_of_gspctl);
    suite.stock("has_no_kunit_suites", has_no_kunit_suites);
    suite.debug("ignores_older_gpu", ignores_older_gpu);
    suite.on(
        Machine::with_peers(),
        "ignores_virtual_function",
        ignores_virtual_function,
    );
}

fn has_the_version_of_gspctl(guest: &Guest) -> Result<()> {
    guest.insmod("")?;
    let version = guest.read("/sys/module/nvgsp/version")?;
    assert_eq!(guest.sh("gspctl --version")?, format!("gspctl {version}"));
    Ok(())
}

/// Returns the firmware files that `chip` needs, relative to `/lib/firmware`.
fn firmware(chip: Chip) -> Vec<String> {
    let own: &[&str] = match chip.family().loader() {
        Loader::Pio => &["booter_load", "booter_unload", "gen_bootloader"],
        Loader::Dma => &["booter_load", "booter_unload"],
        Loader::Fsp => &["fmc"],
    };
    let names = ["gsp", "bootloader"].iter().chain(own);
    names
        .map(|name| format!("nvidia/{chip}/gsp/{name}-570.144.bin"))
        .collect()
}

/// Checks that a probe fails, logs the name of `file`, and does not change the GPU.
fn refuses(guest: &Guest, gpu: &Gpu, file: &str) -> Result<()> {
    let mark = guest.mark()?;
    guest.fails(format!(
        "echo {} >/sys/bus/pci/drivers/nvgsp/bind",
        gpu.address
    ))?;
    let log = guest.log_since(mark)?;
    let ours = format!("nvgsp {}: ", gpu.address);
    let named = |line: &str| line.contains(&ours) && line.contains(file);
    assert!(log.lines().any(named), "no error names {file}:\n{log}");
    let report = gpu.model.report();
    assert!(
        !report.changed() && !report.bus_master,
        "the GPU was touched without {file}"
    );
    Ok(())
}

/// Moves each of a chip's firmware files away in turn, and calls `spoil` with the file's name and
/// the path of the intact copy. Finally checks that the GPU boots with all the files restored.
fn with_each_file(
    guest: &Guest,
    chip: &str,
    spoil: impl Fn(&Gpu, &str, &str) -> Result<()>,
) -> Result<()> {
    let gpu = guest.plug(chip)?;
    guest.insmod("auto_bind=0")?;
    guest.sh(format!("echo nvgsp >{}/driver_override", gpu.sysfs))?;
    for file in firmware(gpu.config.chip) {
        let intact = guest.hide_firmware(&file)?;
        spoil(&gpu, &file, &intact)?;
        guest.sh(format!("ln -sf {intact} /lib/firmware/{file}"))?;
    }
    guest.rmmod()?;
    boots(guest, &gpu)
}

fn missing_firmware(guest: &Guest, chip: &str) -> Result<()> {
    with_each_file(guest, chip, |gpu, file, _| refuses(guest, gpu, file))
}

fn truncated_firmware(guest: &Guest, chip: &str) -> Result<()> {
    with_each_file(guest, chip, |gpu, file, intact| {
        let size: u64 = guest.sh(format!("stat -L -c %s {intact}"))?.parse()?;
        [0, 10, size - 1].iter().try_for_each(|length| {
            guest.sh(format!(
                "dd if={intact} of=/lib/firmware/{file} bs=1M count={length} iflag=count_bytes"
            ))?;
            refuses(guest, gpu, file)
        })
    })
}

fn declares_its_firmware(guest: &Guest) -> Result<()> {
    let declared = guest.sh("modinfo -F firmware nvgsp")?;
    let declared: BTreeSet<_> = declared.lines().map(String::from).collect();
    assert_eq!(declared, Chip::ALL.into_iter().flat_map(firmware).collect());
    guest.sh("cd /lib/firmware && ls -L $(modinfo -F firmware nvgsp)")?;
    Ok(())
}

fn has_no_kunit_suites(guest: &Guest) -> Result<()> {
    let module = guest.get("/modules/nvgsp.ko")?;
    let has = |name: &[u8]| module.windows(name.len()).any(|bytes| bytes == name);
    assert!(has(b".modinfo\0") && !has(b".kunit_test_suites\0"));
    guest.insmod("")?;
    assert!(!guest.log()?.contains("KTAP"));
    Ok(())
}

fn ignores_older_gpu(guest: &Guest) -> Result<()> {
    let gpu = guest.plug_faulty("tu102", "pre-turing")?;
    let mark = guest.mark()?;
    guest.insmod("")?;
    assert_eq!(guest.driver_of(&gpu)?, None);
    assert!(!gpu.model.report().changed());
    let log = guest.log_since(mark)?;
    let lines: Vec<_> = log
        .lines()
        // The PCI core logs "enabling device" for a hot-plugged device; it is not the driver's
        // line.
        .filter(|line| line.contains(&gpu.address) && !line.contains("enabling device"))
        .collect();
    assert!(
        matches!(lines[..], [line] if line.contains("Turing")),
        "{log}"
    );
    Ok(())
}

/// Checks that nvgsp silently ignores an SR-IOV virtual function, whereas it logs why it refuses a
/// foreign physical function. The GPU model has no SR-IOV, so QEMU's igb network card stands in.
fn ignores_virtual_function(guest: &Guest) -> Result<()> {
    let physical = guest.plug_other("igb")?;
    let force = |address: &str, driver: &str| {
        let device = format!("/sys/bus/pci/devices/{address}");
        format!("echo {driver} >{device}/driver_override && echo {address} >/sys/bus/pci/drivers/{driver}/bind")
    };
    guest.insmod("")?;
    guest.fails(force(&physical, "nvgsp"))?;
    guest.logged(&format!("nvgsp {physical}: "))?;

    guest.sh(format!(
        "modprobe pci-pf-stub && {}",
        force(&physical, "pci-pf-stub")
    ))?;
    let device = format!("/sys/bus/pci/devices/{physical}");
    guest.sh(format!("echo 1 >{device}/sriov_numvfs"))?;
    guest.defer(format!("echo 0 >{device}/sriov_numvfs"));
    let function = guest.sh(format!("basename $(readlink {device}/virtfn0)"))?;
    let refusal = guest.fails(force(&function, "nvgsp"))?;
    assert!(refusal.stderr.contains("No such device"), "{refusal}");
    assert!(!guest.log()?.contains(&format!("nvgsp {function}: ")));
    Ok(())
}
