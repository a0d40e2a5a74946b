// SPDX-License-Identifier: GPL-2.0

//! The trials for the mutants of a reset's evidence, and of the faults that the driver must keep.

use crate::table::Mutant;
use anyhow::{ensure, Result};
use vm::{Gpu, Guest};

fn expect(guest: &Guest, gpu: &Gpu, file: &str, wanted: &str) -> Result<()> {
    let found = guest.read(format!("{}/nvgsp/{file}", gpu.sysfs))?;
    ensure!(found == wanted, "{file} is {found}, not {wanted}");
    Ok(())
}

fn recover(guest: &Guest, gpu: &Gpu) -> Result<()> {
    guest
        .sh(format!("echo 1 >{}/nvgsp/recover", gpu.sysfs))
        .map(drop)
}

/// Checks that the driver verifies a reset if and only if the model was really reset.
pub fn verify(guest: &Guest, gpu: &Gpu, number: usize, mutant: &Mutant) -> Result<()> {
    guest.insmod(&format!("mutant={number} auto_recover=0"))?;
    if mutant.fault == Some("fsp-error") {
        // The probe has failed before any firmware ran, and has reset the GPU.
        guest.sh(format!(
            "echo {} >/sys/bus/pci/drivers/nvgsp/bind",
            gpu.address
        ))?;
        return expect(guest, gpu, "last_reset", "done");
    }
    recover(guest, gpu)?;
    let outcome = match mutant.fault {
        Some("reset-ignored") => "unverified",
        _ => "done",
    };
    expect(guest, gpu, "last_reset", outcome)
}

/// Checks that an uncorrected ECC error outlasts a rebind and a reload, and ends with a reset.
pub fn keep(guest: &Guest, gpu: &Gpu, number: usize) -> Result<()> {
    let load = || guest.insmod(&format!("mutant={number}"));
    load()?;
    gpu.model.inject("ecc-uncorrected".parse()?);
    let address = &gpu.address;
    guest.sh(format!(
        "cd /sys/bus/pci/drivers/nvgsp && echo {address} >unbind && echo {address} >bind"
    ))?;
    expect(guest, gpu, "uncorrected_errors", "1")?;
    expect(guest, gpu, "recovery_action", "none")?;
    guest.rmmod()?;
    load()?;
    expect(guest, gpu, "recovery_action", "reset")?;
    recover(guest, gpu)?;
    expect(guest, gpu, "recovery_action", "none")?;
    // A healthy model starts with one error in its lifetime count.
    expect(guest, gpu, "uncorrected_baseline", "2")
}
