// SPDX-License-Identifier: GPL-2.0

//! Tests GPUs that the driver must refuse. It must leave each untouched, and log a cause and a
//! remedy.

use crate::card::{on_each, Card, QUICK};
use anyhow::{ensure, Context, Result};
use vm::{Guest, Suite};

const EIO: &str = "Input/output error";
const ENODEV: &str = "No such device";
const EOPNOTSUPP: &str = "not supported";

/// A chip, its faults, the probe's errno text, and two texts that the first log line must contain.
type Case = (&'static str, &'static str, &'static str, [&'static str; 2]);

/// Cases that the driver detects from registers. Some also have WPR2 up, which normally makes the
/// driver reset the GPU; it must not reset a GPU that it refuses.
#[rustfmt::skip]
const CASES: &[Case] = &[
    ("ga100", "vgpu=1", ENODEV, ["BOOT_1 reads 0x00010000", "guest driver"]),
    ("ga100", "vgpu=2", ENODEV, ["BOOT_1 reads 0x00020000", "guest driver"]),
    ("ga100", "chip-id-unreadable", ENODEV, ["chip id (BOOT_0 reads 0xbadf5040)", "power cycle"]),
    ("ga100", "chip-id-timeout", ENODEV, ["chip id (BOOT_0 reads 0xbad00100)", "power cycle"]),
    ("ga100", "no-riscv", ENODEV, ["no RISC-V core", "cannot run the firmware"]),
    ("ga100", "vram-lock-hidden", EIO, ["hides which VRAM it has locked", "power cycle"]),
    ("ga100", "vram-unreadable,wpr2-up", EIO, ["VRAM size (0x100ce0 reads 0xbadf5040)", "power cycle"]),
    ("gh100", "vram-unreadable", EIO, ["VRAM size (0x1183a4 reads 0xbadf5040)", "power cycle"]),
    ("gh100", "vram-timeout", EIO, ["VRAM size (0x1183a4 reads 0xbad00100)", "power cycle"]),
    ("gh100", "confidential=3,wpr2-up", EOPNOTSUPP, ["confidential computing is on", "turn it off"]),
    ("gb100", "fuse-error=5", EIO, ["check of the fuses failed: status 0x5", "power cycle"]),
    ("gb100", "confidential", EOPNOTSUPP, ["confidential computing is on", "turn it off"]),
    ("gb202", "confidential", EOPNOTSUPP, ["confidential computing is on", "turn it off"]),
];

/// Cases that show in PCI configuration space, so the GPU must have the fault when it is plugged
/// in.
#[rustfmt::skip]
const FROM_THE_START: &[Case] = &[
    (QUICK, "bar-unassigned=1", ENODEV, ["BAR 1 is unassigned", "pci=realloc"]),
    (QUICK, "bar-unassigned=3", ENODEV, ["BAR 3 is unassigned", "pci=realloc"]),
    ("gh100", "device-id=0x2342", ENODEV, ["Grace CPU", "use NVIDIA's driver"]),
];

pub fn register(suite: &mut Suite) {
    suite.debug("refused::by_registers", by_registers);
    suite.debug("refused::by_configuration", by_configuration);
}

fn is_refused(card: &Card, (_, faults, errno, cause): &Case) -> Result<()> {
    card.refuses(errno, cause).context(*faults)?;
    let report = card.report();
    let touched = report.changed() || report.bus_master;
    ensure!(!touched, "{faults} did not leave the GPU alone");
    Ok(())
}

fn by_registers(guest: &Guest) -> Result<()> {
    on_each(guest, &["ga100", "gh100", "gb100", "gb202"], "", |card| {
        let chip = card.gpu.config.chip.name();
        for case in CASES.iter().filter(|case| case.0 == chip) {
            card.begin()?;
            card.inject(case.1)?;
            is_refused(card, case)?;
            card.gpu.model.clear_faults();
        }
        Ok(())
    })
}

fn by_configuration(guest: &Guest) -> Result<()> {
    guest.insmod("auto_bind=0")?;
    FROM_THE_START.iter().try_for_each(|case| {
        let card = Card::new(guest, guest.plug_faulty(case.0, case.1)?)?;
        is_refused(&card, case)
    })
}
