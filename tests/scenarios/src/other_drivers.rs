// SPDX-License-Identifier: GPL-2.0

//! Checks that unmodified nouveau and nova-core boot on the GPU model, and that nvgsp gives the GPU
//! the same programs and VRAM layout as they do.

use super::boot::boots;
use anyhow::Result;
use gpu_model::{Chip, Family, GspState, Handover, Step};
use vm::{Driver, Guest, Machine, Suite};

pub fn register(suite: &mut Suite) {
    for peer in [Driver::NovaCore, Driver::Nouveau] {
        for chip in Family::ALL.map(Family::chip) {
            let name = format!("{peer}::{chip}");
            suite.on(Machine::with_peers(), name, move |g| {
                compare_with_peer(g, peer, chip)
            });
        }
    }
}

/// Boots and unloads a new GPU with the driver `peer`, and returns what that driver gave the GPU.
fn boot_with_peer(guest: &Guest, peer: Driver, chip: Chip) -> Result<Handover> {
    // Make the falcons answer at once. nouveau and nova-core do not poll a last time when a timeout
    // expires, so a busy host could make them fail.
    let gpu = guest.plug_faulty(chip, "prompt-falcons")?;
    guest.load(peer, &gpu)?;
    let report = gpu.model.report();
    assert_eq!(report.gsp, GspState::Running);
    assert!(report.time_of(Step::StaticInfoTaken).is_some());
    guest.unload(peer)?;
    guest.unplug(&gpu)?;
    Ok(gpu.model.report().handover)
}

fn compare_with_peer(guest: &Guest, peer: Driver, chip: Chip) -> Result<()> {
    let theirs = boot_with_peer(guest, peer, chip)?;
    assert!(theirs.image.is_some() && theirs.signature.is_some() && theirs.layout.is_some());
    assert!(theirs.booter_load.is_some() || theirs.fmc.is_some());

    let gpu = guest.plug(chip)?;
    boots(guest, &gpu)?;
    let ours = gpu.model.report().handover;
    assert!(ours == theirs, "nvgsp: {ours:#x?}\n{peer}: {theirs:#x?}");
    Ok(())
}
