// SPDX-License-Identifier: GPL-2.0

//! Tests boards that differ in their PCI resources, are slow after a reset, are unsupported or have
//! bad memory.

mod bad_vram;
mod pci;
mod slow_reset;
mod unsupported;

use crate::card::{on_each, Card, QUICK};
use anyhow::{ensure, Result};
use gpu_model::Timing;
use std::time::Duration;
use vm::{Guest, Kernel, Machine, Suite};

pub fn register(suite: &mut Suite) {
    slow_reset::register(suite);
    unsupported::register(suite);
    bad_vram::register(suite);
    pci::register(suite);
    suite.debug("later_firmware", later_firmware);
    suite.stock("boot_arguments", boot_arguments);
    suite.stock("time_of_day", time_of_day);
    suite.on(bounce_buffered(), "bounce_buffers", bounce_buffers);
}

/// Returns a guest with most of its RAM above 4 GiB, whose DMA all goes through 32 MiB of bounce
/// buffers.
pub fn bounce_buffered() -> Machine {
    Machine {
        high_memory: true,
        arguments: vec!["swiotlb=16384,force".into()],
        firmware: Some(vec![QUICK.into()]),
        ..Machine::new(Kernel::Debug)
    }
}

/// Checks that the driver keeps the GSP image out of the bounce buffers. They have room for only
/// one image of 27 MiB, and two GPUs that boot together each need theirs for seconds.
fn bounce_buffers(guest: &Guest) -> Result<()> {
    let pool = |file: &str| guest.read(format!("/sys/kernel/debug/swiotlb/io_tlb_{file}"));
    assert_eq!(pool("nslabs")?, "16384");
    let plug = || {
        let mut config = guest.config(QUICK)?;
        config.timing = Timing::Real;
        Card::new(guest, guest.plug_with(config)?)
    };
    let cards = [plug()?, plug()?];
    guest.insmod("")?;
    for card in &cards {
        card.expect_first_log_line(&["running firmware"])?;
        card.answers()?;
    }
    let most: u64 = pool("used_hiwater")?.parse()?;
    ensure!(most < 1024, "{most} slabs were kept from other devices");
    Ok(())
}

/// Checks that the driver accepts two things that NVIDIA's later drivers allow for: WPR2's
/// registers at another address, and extra bits in the mailbox after an unload.
fn later_firmware(guest: &Guest) -> Result<()> {
    on_each(guest, &["gb100"], "", |card| {
        card.inject("wpr2-moved,wpr2-up,unload-mailbox")?;
        guest.sh(card.bind_line())?;
        card.expect_first_log_line(&["WPR2 is up"])?;
        card.begin()?;
        card.unbind()?;
        let report = card.report();
        assert_eq!((report.unloads, report.resets), (1, 0));
        assert_eq!(card.lines()?, [""; 0]);
        card.is_clean()
    })
}

/// Checks that the GPU learns the time of day. If the FSP is too old to set the GPU's timer, the
/// driver must still give the firmware the offset to add.
fn time_of_day(guest: &Guest) -> Result<()> {
    /// The offset of `sysTimerOffsetNs` in `GspSystemInfo`.
    const TIMER_OFFSET: usize = 848;

    on_each(guest, &[QUICK, "gh100", "gb202"], "", |card| {
        let now: u64 = guest.sh("date +%s")?.parse()?;
        let is_now = |time: Duration| time.as_secs().abs_diff(now) < 3600;
        let boot = || {
            guest.sh(card.bind_line())?;
            let extras = card.report().extras;
            let offset = extras.system_info[TIMER_OFFSET..][..8].try_into()?;
            let offset = Duration::from_nanos(u64::from_le_bytes(offset));
            card.unbind()?;
            anyhow::Ok((is_now(extras.time), is_now(offset)))
        };
        if card.gpu.config.chip.name() == "gh100" {
            card.inject("fsp-old")?;
            assert_eq!(boot()?, (false, true));
            card.gpu.model.clear_faults();
        }
        assert_eq!(boot()?, (true, card.has_fsp()));
        Ok(())
    })
}

fn boot_arguments(guest: &Guest) -> Result<()> {
    const LOGS: [&str; 5] = ["LOGINIT", "LOGINTR", "LOGRM", "LOGMNOC", "LOGKRNL"];
    // Offsets in `GspSystemInfo`.
    const FLR_SUPPORTED: usize = 125;
    const LINK_CAPABILITIES: usize = 900;

    on_each(guest, &["ga100", "gh100", "gb202"], "", |card| {
        guest.sh(card.bind_line())?;
        let (chip, extras) = (card.gpu.config.chip.name(), card.report().extras);
        assert_eq!(extras.logs, LOGS[..if chip == "ga100" { 4 } else { 5 }]);
        assert_eq!(extras.crash_queue, chip == "gb202");
        assert_eq!(extras.wpr_margin, 0);
        let dump = guest.get(&format!(
            "/sys/kernel/debug/nvgsp/{}/dump",
            card.gpu.address
        ))?;
        let has = |name: &[u8]| dump.windows(name.len()).any(|bytes| bytes == name);
        assert_eq!(
            (has(b"logmnoc\0"), has(b"logkrnl\0")),
            (true, chip != "ga100")
        );

        let info = extras.system_info;
        let link = u16::from_le_bytes([info[LINK_CAPABILITIES], info[LINK_CAPABILITIES + 1]]);
        let width = guest.read(format!("{}/max_link_width", card.gpu.sysfs))?;
        assert_eq!((link >> 4 & 0x3f).to_string(), width);
        assert_eq!(info[FLR_SUPPORTED], 1);
        Ok(())
    })
}
