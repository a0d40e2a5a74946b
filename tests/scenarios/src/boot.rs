// SPDX-License-Identifier: GPL-2.0

//! Checks that nvgsp boots and unloads every supported chip.

use anyhow::Result;
use gpu_model::{Chip, Family, GspState, Step};
use vm::{Driver, Gpu, Guest, Kernel, Machine, Suite};

/// One chip for each way to load signed code: PIO, DMA and the FSP.
pub const ONE_PER_LOADER: [&str; 3] = ["tu102", "ga102", "gh100"];

pub fn register(suite: &mut Suite) {
    for chip in Family::ALL.map(Family::chip) {
        // The `faults::interrupt` scenarios boot the other families on the debug kernel.
        let machine = Machine::debug_if(ONE_PER_LOADER.contains(&chip.name()));
        let name = format!("twice::{chip}");
        suite.on(machine, name, move |g| twice(g, chip));
    }
    for chip in Chip::ALL {
        suite
            .stock(format!("chip::{chip}"), move |g| {
                boots_and_passes_check(g, &g.plug(chip)?)
            })
            .full_size_rom();
    }
    for chip in ["tu102", "ga102", "ad102"] {
        suite.stock(format!("lit_display::{chip}"), move |g| {
            lit_display(g, chip)
        });
    }
    for chip in ONE_PER_LOADER {
        let iommu = Machine {
            iommu: true,
            ..Machine::new(Kernel::Debug)
        };
        let high = Machine {
            high_memory: true,
            ..Machine::new(Kernel::Stock)
        };
        suite.on(iommu, format!("iommu::{chip}"), move |g| {
            behind_iommu(g, chip)
        });
        suite.on(high, format!("high_memory::{chip}"), move |g| {
            in_high_memory(g, chip)
        });
    }
    suite.stock("vram_lock", vram_lock);
    suite.debug("four_gpus", four_gpus);
    suite.debug("hot_plug", hot_plug);
}

/// Checks that `gspctl info`, which sends a command to the firmware, describes this GPU correctly.
pub fn answers(guest: &Guest, gpu: &Gpu) -> Result<()> {
    let info = guest.json(format!("gspctl --json --gpu {} info", gpu.address))?;
    let chip = gpu.config.chip;
    assert_eq!(info["chip"], chip.name().to_uppercase());
    assert_eq!(info["name"], chip.board());
    assert_eq!(
        info["vram_mib"],
        gpu.config.vram_mib.unwrap_or(chip.vram_mib())
    );
    assert_eq!(info["firmware"], "570.144");
    assert_eq!(gpu.model.report().gsp, GspState::Running);
    Ok(())
}

/// Checks that the driver unloaded the firmware cleanly, without having to reset the GPU.
pub fn is_unloaded(gpu: &Gpu) {
    let report = gpu.model.report();
    assert!(
        report.time_of(Step::Unloaded).is_some(),
        "the GSP of the {gpu} was not unloaded"
    );
    assert_eq!(report.unloads, report.boots);
    assert!(!report.wpr2_up, "WPR2 is still up on the {gpu}");
    assert!(!report.bus_master, "the {gpu} may still do DMA");
    assert_eq!(report.resets, 0);
}

/// Loads nvgsp, checks that the GPU answers, unloads nvgsp, and checks that the unload was clean.
pub fn boots(guest: &Guest, gpu: &Gpu) -> Result<()> {
    guest.load(Driver::Nvgsp, gpu)?;
    answers(guest, gpu)?;
    guest.rmmod()?;
    is_unloaded(gpu);
    Ok(())
}

/// Does what [`boots`] does, and also checks that `gspctl check` passes. Doing both here saves a
/// second boot of every chip.
fn boots_and_passes_check(guest: &Guest, gpu: &Gpu) -> Result<()> {
    guest.load(Driver::Nvgsp, gpu)?;
    answers(guest, gpu)?;
    crate::check::healthy::passes(guest, gpu)?;
    guest.rmmod()?;
    is_unloaded(gpu);
    Ok(())
}

fn twice(guest: &Guest, chip: Chip) -> Result<()> {
    let gpu = guest.plug(chip)?;
    boots(guest, &gpu)?;
    assert_eq!(guest.sh("ls /sys/class/fwctl")?, "");
    boots(guest, &gpu)?;
    assert_eq!(gpu.model.report().boots, 2);
    Ok(())
}

fn lit_display(guest: &Guest, chip: &str) -> Result<()> {
    let mut config = guest.config(chip)?;
    config.display = true;
    boots(guest, &guest.plug_with(config)?)
}

fn behind_iommu(guest: &Guest, chip: &str) -> Result<()> {
    let gpu = guest.plug(chip)?;
    assert_eq!(
        guest.read(format!("{}/iommu_group/type", gpu.sysfs))?,
        "DMA"
    );
    boots(guest, &gpu)
}

fn in_high_memory(guest: &Guest, chip: &str) -> Result<()> {
    guest.sh("grep '^100000000-.* : System RAM' /proc/iomem")?;
    boots(guest, &guest.plug(chip)?)
}

fn vram_lock(guest: &Guest) -> Result<()> {
    let gpu = guest.plug_faulty("ga100", "vram-lock=16")?;
    boots(guest, &gpu)?;
    let layout = gpu
        .model
        .report()
        .handover
        .layout
        .expect("a boot has a layout");
    assert!(
        layout.wpr_end <= layout.vram_size - (16 << 20),
        "{layout:x?}"
    );
    Ok(())
}

fn four_gpus(guest: &Guest) -> Result<()> {
    let gpus = ["tu116", "ga102", "gh100", "gb202"].map(|chip| guest.plug(chip));
    let gpus = gpus.into_iter().collect::<Result<Vec<_>>>()?;
    guest.insmod("")?;
    gpus.iter().try_for_each(|gpu| answers(guest, gpu))?;

    // Unbinding one GPU must not affect the others.
    guest.sh(format!(
        "echo {} >/sys/bus/pci/drivers/nvgsp/unbind",
        gpus[0].address
    ))?;
    gpus[1..].iter().try_for_each(|gpu| answers(guest, gpu))?;
    guest.rmmod()?;
    gpus.iter().for_each(is_unloaded);
    Ok(())
}

fn hot_plug(guest: &Guest) -> Result<()> {
    guest.insmod("")?;
    let gpu = guest.plug("ad104")?;
    guest.wait_until(format!("ls {}/fwctl/fwctl*/dev 2>/dev/null", gpu.sysfs))?;
    answers(guest, &gpu)?;
    guest.unplug(&gpu)?;
    is_unloaded(&gpu);
    Ok(())
}
