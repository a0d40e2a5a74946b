// SPDX-License-Identifier: GPL-2.0

//! Tests probes that meet a bad board, a failing boot step, or firmware left running by an earlier
//! kernel.

use crate::card::{on_each_loader, Card};
use anyhow::{ensure, Context, Result};
use gpu_model::Step;
use vm::{Guest, Suite};

const EINVAL: &str = "Invalid argument";
const EIO: &str = "Input/output error";
const ENODEV: &str = "No such device";
const ETIMEDOUT: &str = "timed out";

/// A fault, the probe's errno text, and the texts that the first log line must contain.
type Case = (&'static str, &'static str, &'static [&'static str]);

/// Boards that the driver must refuse before it changes anything on the GPU.
#[rustfmt::skip]
const BAD_BOARDS: &[Case] = &[
    ("unknown-chip", ENODEV, &["unknown chip 0x1f0", "BOOT_0 reads"]),
    ("off-bus", ENODEV, &["fallen off the bus"]),
    ("not-ready", ETIMEDOUT, &["waiting for the board's boot firmware"]),
    ("vram=0", EINVAL, &["reports 0 MiB of VRAM"]),
    ("vram=64", EINVAL, &["reports 64 MiB of VRAM"]),
];

#[rustfmt::skip]
const BAD_ROMS: &[Case] = &[
    ("rom-short=0", EINVAL, &["VBIOS", "no PCI ROM"]),
    ("rom-short", EINVAL, &["VBIOS", "cut short"]),
    ("rom-no-fwsec", EINVAL, &["VBIOS", "has no FWSEC"]),
];

/// A ROM with no signature for the chip's fuse version. This case does not apply to Turing, whose
/// FWSEC has a single signature whatever the fuses say.
const UNSIGNED_ROM: Case = (
    "rom-no-signature",
    EINVAL,
    &["no signature", "fuse version"],
);

#[rustfmt::skip]
const BOOTER_STEPS: &[Case] = &[
    ("fwsec-error", EIO, &["FWSEC-FRTS failed", "0xbe"]),
    ("booter-error", EIO, &["Booter load failed", "0x31"]),
    ("sequencer-opcode", EIO, &["sequencer", "step 1", "opcode 0x9"]),
];

/// Failures that take the same code path on every chip that uses Booter, so one chip is enough.
#[rustfmt::skip]
const RARER_STEPS: &[Case] = &[
    ("fwsec-hang", ETIMEDOUT, &["waiting for FWSEC-FRTS"]),
    ("fwsec-no-wpr2", EIO, &["FWSEC-FRTS did not make WPR2"]),
    ("booter-hang", ETIMEDOUT, &["waiting for Booter load"]),
    ("riscv-inactive", EIO, &["never started"]),
    ("sequencer-address", EIO, &["sequencer", "step 1", "0x1000000"]),
    ("sequencer-poll", ETIMEDOUT, &["sequencer step 1", "0xbad"]),
    ("resume-error", EIO, &["SEC2 did not resume", "0x31"]),
    ("init-error=0x1c", EIO, &["power cable", "not connected", "0x1c"]),
    ("bad-checksum@65", EIO, &["bad checksum"]),
];

#[rustfmt::skip]
const FSP_STEPS: &[Case] = &[
    ("fsp-silent", ETIMEDOUT, &["waiting for FSP to answer"]),
    ("fsp-garbage", EIO, &["FSP sent no valid reply"]),
    ("fsp-error", EIO, &["FSP refused", "0xa1"]),
    ("lockdown-stuck", ETIMEDOUT, &["waiting for the FMC"]),
    ("fmc-error", EIO, &["FMC failed", "0xb"]),
];

#[rustfmt::skip]
const LAST_STEPS: &[Case] = &[
    ("halt-in-boot", EIO, &["the GSP has halted", "dead"]),
    ("init-error", EIO, &["INIT_DONE", "0x62"]),
];

pub fn register(suite: &mut Suite) {
    suite.debug("probe::bad_board", bad_board);
    suite.debug("probe::failing_step", failing_step);
    suite.debug("probe::off_the_bus", off_the_bus);
    suite.debug("probe::wpr2_up", wpr2_up);
}

fn fails(card: &Card, &(fault, errno, cause): &Case) -> Result<()> {
    card.begin()?;
    card.inject(fault)?;
    card.refuses(errno, cause).context(fault)
}

fn boots(card: &Card) -> Result<()> {
    card.bind()?;
    card.answers()?;
    card.unbind()?;
    card.is_clean()
}

/// Puts the GPU back on the bus and has the kernel find it again, as after a hot-plug.
fn plug_back(card: &Card) -> Result<()> {
    let sysfs = &card.gpu.sysfs;
    card.gpu.model.clear_faults();
    card.guest.sh(format!(
        "port=$(dirname $(realpath {sysfs})) && echo 1 >{sysfs}/remove && echo 1 >$port/rescan"
    ))?;
    Ok(())
}

fn bad_board(guest: &Guest) -> Result<()> {
    on_each_loader(guest, "", |card| {
        let roms = BAD_ROMS.iter().filter(|_| !card.has_fsp());
        let unsigned = (card.gpu.config.chip.name() == "ga102").then_some(&UNSIGNED_ROM);
        for case in BAD_BOARDS.iter().chain(roms).chain(unsigned) {
            fails(card, case)?;
            let report = card.report();
            let touched = report.changed() || report.bus_master;
            ensure!(!touched, "{} did not leave the GPU alone", case.0);
            match case.0 {
                "off-bus" => plug_back(card)?,
                _ => card.gpu.model.clear_faults(),
            }
        }
        boots(card)
    })
}

/// Makes each boot step fail in turn, on the same GPU. Each probe must get as far as its own fault,
/// which shows that the previous failure was cleaned up.
fn failing_step(guest: &Guest) -> Result<()> {
    on_each_loader(guest, "", |card| {
        let own = if card.has_fsp() {
            FSP_STEPS
        } else {
            BOOTER_STEPS
        };
        let rarer = RARER_STEPS.iter().filter(|_| card.is_quick());
        for case @ (fault, _, cause) in own.iter().chain(LAST_STEPS).chain(rarer) {
            fails(card, case)?;
            card.is_clean().context(fault)?;
            // After a failed probe, the dump is the only record of the firmware's state.
            let remains: &[_] = match *fault {
                "halt-in-boot" => &["gsp_mailbox0: 0x0000dead", "model: halted with 0xdead"],
                _ => &[],
            };
            card.take_dump(&[cause, remains].concat()).context(fault)?;
        }
        boots(card)
    })
}

/// Takes the GPU off the bus at the waits of the boot. Its registers then read as all ones, which
/// the driver must not mistake for the value that it is waiting for.
fn off_the_bus(guest: &Guest) -> Result<()> {
    on_each_loader(guest, "", |card| {
        let milestones: &[_] = match card.is_quick() {
            true => &[1, 3, 5, 7],
            false => &[1],
        };
        for count in milestones {
            let fault = format!("off-bus-in-boot={count}");
            card.begin()?;
            card.inject(&fault)?;
            card.refuses(ENODEV, &["fallen off the bus"])
                .context(fault)?;
            plug_back(card)?;
        }
        boots(card)
    })
}

/// Checks that the driver resets a GPU on which old firmware is still running. The model complains
/// if the driver enables bus mastering before that reset.
fn wpr2_up(guest: &Guest) -> Result<()> {
    on_each_loader(guest, "", |card| {
        card.inject("wpr2-up,reset-ignored")?;
        card.refuses("busy", &["WPR2 is up"])?;
        ensure!(card.count_lines("needs a power cycle")? == 1);
        ensure!(!card.report().bus_master);

        card.gpu.model.clear_faults();
        card.begin()?;
        guest.sh(card.bind_line())?;
        card.expect_first_log_line(&["WPR2 is up", "resetting"])?;
        let report = card.report();
        ensure!(report.steps[0].0 == Step::Reset, "{:?}", report.steps);
        ensure!((report.resets, report.boots) == (1, 1));
        card.answers()
    })
}
