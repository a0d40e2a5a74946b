// SPDX-License-Identifier: GPL-2.0

//! Tests the interrupt types and BAR layouts of real board designs.
//!
//! The GPU model checks that the BAR addresses which the driver gives the firmware are correct.

use crate::card::Card;
use anyhow::{ensure, Context, Result};
use vm::{wait_for, Guest, Kernel, Machine, Suite};

/// `IORESOURCE_MEM_64`.
const WIDE: u64 = 0x10_0000;

pub fn register(suite: &mut Suite) {
    suite.stock("pci::wide_bar0", wide_bar0);
    suite.stock("pci::geforce", geforce);
    let roomy = Machine {
        slots: 2,
        firmware: Some(vec!["ga100".into(), "gb206".into()]),
        qemu_arguments: vec!["-set".into(), "device.slot0.pref64-reserve=128G".into()],
        ..Machine::new(Kernel::Stock)
    };
    suite.on(roomy.clone(), "pci::full_bar1", full_bar1);
    suite.on(roomy, "pci::msix", msix).last();
}

/// Returns the address, size and flags of a BAR, as the guest's kernel reports them.
fn bar(card: &Card, index: usize) -> Result<[u64; 3]> {
    let table = card.guest.read(format!("{}/resource", card.gpu.sysfs))?;
    let line = table.lines().nth(index).context("no such BAR")?;
    let numbers = line
        .split(' ')
        .map(|hex| u64::from_str_radix(hex.trim_start_matches("0x"), 16));
    let [start, end, flags] = numbers.collect::<Result<Vec<_>, _>>()?[..] else {
        anyhow::bail!("{line:?} is no resource");
    };
    Ok([start, end + 1 - start, flags])
}

/// Returns the type of interrupt that the GPU uses: `msi` or `msix`.
fn kind_of_interrupt(card: &Card) -> Result<String> {
    let line = format!("cat {}/msi_irqs/* | uniq", card.gpu.sysfs);
    card.guest.sh(line)
}

/// Checks that interrupts keep arriving before and after a reset. The driver must re-arm the
/// interrupt each time it fires, and a reset clears the GPU's interrupt settings.
fn interrupts_outlast_a_reset(card: &Card) -> Result<()> {
    let keep_coming = || {
        let before = card.counter("interrupts")?;
        wait_for("five interrupts", || {
            card.inject("event-burst=1")?;
            Ok(card.counter("interrupts")? >= before + 5)
        })
    };
    keep_coming()?;
    card.guest.sh(card.recover_line())?;
    ensure!(card.report().real_resets == 1);
    keep_coming()?;
    card.answers()
}

/// Tests MSI-X on an A100, which has only MSI-X, and an RTX 5060 Ti, which also has MSI. QEMU
/// cannot unplug either GPU afterwards.
fn msix(guest: &Guest) -> Result<()> {
    let plug = |chip| {
        let mut config = guest.config(chip)?;
        config.msix = true;
        Card::new(guest, guest.plug_with(config)?)
    };
    let (only, both) = (plug("ga100")?, plug("gb206")?);
    guest.insmod("")?;
    assert_eq!(kind_of_interrupt(&only)?, "msix");
    interrupts_outlast_a_reset(&only)?;
    interrupts_outlast_a_reset(&both)
}

/// Tests an H100, which has a 64-bit BAR0 and maskable MSI vectors.
fn wide_bar0(guest: &Guest) -> Result<()> {
    let card = Card::plug(guest, "gh100")?;
    guest.insmod("")?;
    let [address, _, flags] = bar(&card, 0)?;
    ensure!(address >> 32 != 0 && flags & WIDE != 0);
    assert_eq!(
        [bar(&card, 2)?[1], bar(&card, 4)?[1]],
        [256 << 20, 32 << 20]
    );
    // `GspSystemInfo` starts with the three BAR addresses. Check them here, because the model
    // allows a driver to omit two of them.
    let info = card.report().extras.system_info;
    for (given, index) in info.chunks(8).zip([0, 2, 4]) {
        assert_eq!(given, bar(&card, index)?[0].to_le_bytes(), "BAR {index}");
    }
    // `b64bBar0Supported`.
    assert_eq!(info.get(126), Some(&1));
    assert_eq!(kind_of_interrupt(&card)?, "msi");
    interrupts_outlast_a_reset(&card)
}

/// Tests an RTX 5060 Ti, which has an audio function and uses 8 of its 16 lanes.
fn geforce(guest: &Guest) -> Result<()> {
    let card = Card::start(guest, "gb206", "")?;
    let audio = card.gpu.function_address(1);
    assert_eq!(
        guest.read(format!("/sys/bus/pci/devices/{audio}/class"))?,
        "0x040300"
    );
    let lanes = format!(
        "cd {} && cat max_link_width current_link_width",
        card.gpu.sysfs
    );
    assert_eq!(guest.sh(lanes)?, "16\n8");
    interrupts_outlast_a_reset(&card)
}

fn full_bar1(guest: &Guest) -> Result<()> {
    let mut config = guest.config("ga100")?;
    config.full_bar1 = true;
    let card = Card::new(guest, guest.plug_with(config)?)?;
    let [address, size, _] = bar(&card, 1)?;
    ensure!(
        address != 0 && size == 64 << 30,
        "{size} bytes at {address:#x}"
    );
    guest.insmod("")?;
    card.answers()?;
    card.unbind()?;
    card.is_clean()
}
