// SPDX-License-Identifier: GPL-2.0

//! Tests how the driver copes with the rest of the machine: resets through sysfs, kexec, an IOMMU
//! and high memory.

use crate::boards::bounce_buffered;
use crate::card::{gets, on_each_loader, Card, IMPATIENT, PATIENT, QUICK};
use anyhow::{ensure, Result};
use vm::{wait_for, Guest, Kernel, Machine, Suite};

pub fn register(suite: &mut Suite) {
    suite.debug("platform::reset", reset);
    suite.debug("platform::probe_in_a_worker", probe_in_a_worker);
    suite.on(with_iommu(), "platform::iommu", iommu_and_failure);

    // The kexec copies all the guest's files, so give this guest only one chip's firmware.
    let small = Machine {
        firmware: Some(vec![QUICK.into()]),
        ..Machine::new(Kernel::Stock)
    };
    suite.on(small, "platform::kexec", kexec);
    suite.on(bounce_buffered(), "platform::high_memory", high_memory);
}

pub fn with_iommu() -> Machine {
    Machine {
        iommu: true,
        ..Machine::new(Kernel::Debug)
    }
}

fn reset(guest: &Guest) -> Result<()> {
    on_each_loader(guest, PATIENT, |card| {
        card.bind()?;
        let file = card.open()?;
        let reset = guest.spawn(format!("echo 1 >{}/reset", card.gpu.sysfs))?;
        wait_for("the unload", || Ok(card.report().unloads == 1))?;
        // A call made during the reset must wait for it, and then succeed.
        gets(&file, "OK")?;
        ensure!(reset.wait()?.status == 0 && card.report().resets == 1);
        card.expect_clean_restart()
    })
}

/// Checks that after a kexec the new kernel finds the GPUs clean. The driver's shutdown hook must
/// stop the firmware, even firmware that has failed.
fn kexec(guest: &Guest) -> Result<()> {
    let (well, failed) = (Card::plug(guest, QUICK)?, Card::plug(guest, QUICK)?);
    guest.insmod("auto_recover=0")?;
    failed.inject("halt")?;
    failed.becomes("failed")?;
    guest.kexec()?;
    ensure!((well.report().unloads, well.report().resets) == (1, 0));
    let cards = [well, failed];
    for card in &cards {
        card.is_clean()?;
        card.begin()?;
    }
    guest.insmod("")?;
    for card in &cards {
        card.expect_first_log_line(&["running firmware"])?;
        card.answers()?;
        card.is_unharmed()?;
    }
    Ok(())
}

fn high_memory(guest: &Guest) -> Result<()> {
    guest.sh("grep '^100000000-.* : System RAM' /proc/iomem")?;
    let card = Card::start(guest, QUICK, "")?;
    card.inject("halt")?;
    card.recovers(1)?;
    card.fwtest("stress calls=2 size=334344")
}

/// Runs failures behind an IOMMU. There the model sees each DMA buffer being unmapped, and
/// complains if the GSP could still write to it.
fn iommu_and_failure(guest: &Guest) -> Result<()> {
    let card = Card::start(guest, QUICK, IMPATIENT)?;
    let kind = guest.read(format!("{}/iommu_group/type", card.gpu.sysfs))?;
    assert_eq!(kind, "DMA");
    card.inject("init-error,bad-checksum")?;
    card.fwtest("call")?;
    card.recovers(1)?;
    card.answers()?;

    card.begin()?;
    card.inject("reset-ignored,hang")?;
    guest.rmmod()?;
    // The driver reads the ECC counts before it unloads the firmware, so that call times out.
    card.expect_first_log_line(&["does not answer", "control 0x2080012f"])?;
    ensure!(!card.report().bus_master);
    Ok(())
}

/// Checks a reset during the probe of a GPU on a NUMA node. The kernel runs such a probe in a
/// worker thread, while another task holds the device lock that a reset requires.
fn probe_in_a_worker(guest: &Guest) -> Result<()> {
    let card = Card::new(guest, guest.plug_faulty(QUICK, "wpr2-up")?)?;
    guest.sh(format!("echo 0 >{}/numa_node", card.gpu.sysfs))?;
    guest.insmod("")?;
    ensure!(card.report().resets == 1);
    card.is("running")?;

    // Check that lockdep tracks the driver's own lock around the firmware, and its work items.
    let classes = guest.sh("grep -o 'nvgsp_[a-z_]*' /proc/lockdep")?;
    ensure!(classes.contains("nvgsp_controller"), "{classes}");
    guest.wait_until("grep -q nvgsp_poll_work /proc/lockdep")
}
