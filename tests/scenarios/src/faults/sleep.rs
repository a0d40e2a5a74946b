// SPDX-License-Identifier: GPL-2.0

//! Tests system suspend, hibernation, and runtime suspend of the GPU alone.

use crate::card::{gets, Card, PATIENT, QUICK};
use crate::fwtest::{await_model, Request};
use anyhow::{ensure, Result};
use gpu_model::{Fault, FaultKind};
use vm::{Guest, Kernel, Machine, Suite};

pub fn register(suite: &mut Suite) {
    suite.debug("platform::suspend", suspend);
    suite.debug("sleep::at_run_time", at_run_time);

    // Use native PCIe hot-plug, because ACPI hot-plug does not work during a suspend. These two
    // scenarios need the stock kernel: native hot-plug triggers a lockdep report in pciehp, and
    // KASAN would make the hibernation image huge.
    let options = [
        "-global",
        "ICH9-LPC.acpi-pci-hotplug-with-bridge-support=off",
        "-drive",
        "if=virtio,format=raw,file=null-co://,snapshot=on",
    ];
    let machine = Machine {
        stock_modules: true,
        firmware: Some(vec![QUICK.into()]),
        arguments: vec!["hibernate=nocompress".into()],
        qemu_arguments: options.map(String::from).into(),
        ..Machine::new(Kernel::Stock)
    };
    suite
        .on(machine.clone(), "sleep::hibernate", hibernate)
        .alone();
    suite.on(machine, "sleep::unplugged", unplugged);
}

/// Suspends the system with two GPUs open, one of which has a call in progress.
fn suspend(guest: &Guest) -> Result<()> {
    let cards = [Card::plug(guest, QUICK)?, Card::plug(guest, "gh100")?];
    guest.insmod(PATIENT)?;
    let files = [cards[0].open()?, cards[1].open()?];
    for card in &cards {
        card.begin()?;
        card.inject("power-loss")?;
    }
    cards[0].inject("late-reply=1500")?;
    let call = files[0].line(&Request::default());
    guest.sh(format!("{call} >/tmp/reply 2>&1 &"))?;
    cards[0].await_fault()?;

    guest.suspend()?;
    for card in &cards {
        let lost = |fault: &Fault| fault.kind == FaultKind::PowerLoss;
        ensure!(card.report().struck.iter().any(lost), "it kept its state");
    }
    guest.wait_until("[ -s /tmp/reply ]")?;
    assert_eq!(guest.json("cat /tmp/reply")?["status"], 0);
    files.iter().try_for_each(|file| gets(file, "OK"))?;
    cards.iter().try_for_each(Card::expect_clean_restart)
}

/// Unplugs the GPU during a suspend. The driver's removal must finish while its work queue is
/// frozen.
fn unplugged(guest: &Guest) -> Result<()> {
    let card = Card::start(guest, QUICK, PATIENT)?;
    let file = card.open()?;
    let asleep = guest.sleep(
        "echo 10 >/sys/module/suspend/parameters/pm_test_delay &&
         echo devices >pm_test && echo freeze >state",
    )?;
    await_model(&card.gpu, "the unload", |report| report.unloads == 1)?;
    guest.unplug(&card.gpu)?;
    ensure!(asleep.wait()?.status == 0);
    ensure!(
        card.report().boots == 0,
        "it was removed only after the waking"
    );
    gets(&file, "ENODEV")
}

/// Checks that an open file still works after hibernation. The kernel really writes its image to a
/// disk, reads it back, and restores it.
fn hibernate(guest: &Guest) -> Result<()> {
    let card = Card::start(guest, QUICK, PATIENT)?;
    let file = card.open()?;
    guest.sh("modprobe virtio_blk")?;
    guest.wait_until("[ -b /dev/vda ]")?;
    guest.sh("mkswap /dev/vda && swapon /dev/vda && cat /sys/block/vda/dev >/sys/power/resume")?;
    let asleep = guest.sleep("echo test_resume >disk && echo disk >state")?;
    let woken = asleep.wait()?;
    ensure!(woken.status == 0, "{woken}");

    // Prove that the image was restored: its log ends before "Image saving" was logged.
    let log = guest.log()?;
    ensure!(
        log.contains("hibernation exit") && !log.contains("Image saving"),
        "{log}"
    );
    let disk = guest.qmp("query-blockstats", serde_json::json!({}))?;
    let moved = |way: &str| disk[0]["stats"][way].as_u64() > Some(32 << 20);
    ensure!(moved("wr_bytes") && moved("rd_bytes"), "{disk}");
    gets(&file, "OK")?;
    card.expect_clean_restart()
}

fn at_run_time(guest: &Guest) -> Result<()> {
    let card = Card::start(guest, "gh100", PATIENT)?;
    let power = |file: &str| guest.read(format!("{}/power/{file}", card.gpu.sysfs));
    let sleeps = || await_model(&card.gpu, "D3hot", |report| report.asleep);
    let stays_awake = || guest.sh("sleep 1").and_then(|_| card.is("running"));
    assert_eq!(power("control")?, "on");
    card.write("power/autosuspend_delay_ms", "100")?;
    stays_awake()?;

    let file = card.open()?;
    card.inject("power-loss:always")?;
    card.write("power/control", "auto")?;
    stays_awake()?;
    file.close()?;
    sleeps()?;
    card.is("suspended")?;
    let sensors = format!(
        "cd {} && cat nvgsp/pstate hwmon/*/temp1_input",
        card.gpu.sysfs
    );
    assert_eq!(guest.fails(sensors)?.stderr.matches("No data").count(), 2);
    ensure!(card.read("name")?.contains("H100") && card.report().boots == 0);

    let file = card.open()?;
    card.expect_clean_restart()?;
    gets(&file, "OK")?;
    file.close()?;
    sleeps()?;
    guest.sh(card.recover_line())?;
    sleeps()?;
    ensure!(card.read("recoveries")? == "1" && card.report().resets_without_unload == 0);

    // Unbinding a suspended GPU must not boot the firmware just to unload it again.
    card.begin()?;
    card.unbind()?;
    ensure!(card.report().boots == 0);
    card.is_clean()?;

    // A running GPU must stay awake until its unload has finished.
    card.write("power/control", "on")?;
    card.bind()?;
    let _file = card.open()?;
    card.write("power/control", "auto")?;
    card.inject("late-reply=3000@47")?;
    let unbind = guest.spawn(format!(
        "echo {} >{}/driver/unbind",
        card.gpu.address, card.gpu.sysfs
    ))?;
    card.await_fault()?;
    let status = power("runtime_status")?;
    ensure!(
        status == "active" || card.report().unloads == 1,
        "it is {status}"
    );
    ensure!(unbind.wait()?.status == 0 && card.report().unloads == 1);
    card.is_clean()
}
