// SPDX-License-Identifier: GPL-2.0

//! Tests the test harness itself: each of its checks must be able to fail, and a guest must be
//! reusable.

use crate::boards::bounce_buffered;
use anyhow::Result;
use std::fs;
use vm::ktap::Verdict;
use vm::{parts, Guest, Suite};

pub fn register(suite: &mut Suite) {
    suite.stock("shell_and_files", shell_and_files);
    suite.stock("each_gpu_is_new", each_gpu_is_new);
    suite
        .stock("catches_a_complaint", provoke_complaint)
        .must_fail_with("complains");
    suite.debug("catches_a_failing_kunit_case", failing_kunit_case);
    suite
        .debug("catches_a_warning", |g| canary(g, "warn=1"))
        .must_fail_with("WARNING: canary.c");
    // Use the guest of the `cramped` machine. It has few other scenarios, so these two start early,
    // while the other cores still have work.
    suite
        .on(bounce_buffered(), "catches_a_leak", leak)
        .must_fail_with("canary....")
        .last();
    // This must come last, because a KASAN report turns lockdep off until the next boot.
    suite
        .on(bounce_buffered(), "catches_an_overrun", |g| {
            canary(g, "overrun=1")
        })
        .must_fail_with("KASAN: slab-out-of-bounds")
        .last();
}

/// Builds and loads the module in `tests/vm/canary`, which misbehaves as its `parameters` ask.
fn canary(guest: &Guest, parameters: &str) -> Result<()> {
    static BUILDING: std::sync::Mutex<()> = std::sync::Mutex::new(());
    const MODULE: &str = "build/canary/canary.ko";
    let module = {
        let _turn = BUILDING.lock();
        parts::make(&[MODULE])?;
        fs::read(parts::checkout().join(MODULE))?
    };
    guest.put("/tmp/canary.ko", module)?;
    guest.sh(format!("insmod /tmp/canary.ko {parameters}"))?;
    guest.defer("rmmod canary");
    Ok(())
}

fn shell_and_files(guest: &Guest) -> Result<()> {
    let output = guest.run("echo out; echo err >&2; sleep 1000 & exit 3")?;
    assert_eq!(
        (output.status, &*output.stdout, &*output.stderr),
        (3, "out\n", "err\n")
    );

    let bytes: Vec<u8> = (0..300_000u32).map(|n| (n % 251) as u8).collect();
    guest.put("/tmp/bytes", &bytes)?;
    assert!(guest.get("/tmp/bytes")? == bytes);
    assert!(guest.get("/tmp/absent").is_err());

    let mut job = guest.spawn("echo ready; sleep 1000")?;
    job.wait_for_output("ready")?;
    assert!(job.is_running());
    job.kill()?;
    assert_eq!(job.wait()?.status, 128 + 9);
    Ok(())
}

fn each_gpu_is_new(guest: &Guest) -> Result<()> {
    for chip in ["tu102", "gh100"] {
        let gpu = guest.plug(chip)?;
        let device = format!("{:#06x}", gpu.config.chip.pci_device());
        assert_eq!(guest.read(format!("{}/device", gpu.sysfs))?, device);
        guest.unplug(&gpu)?;
        guest.fails(format!("test -e {}", gpu.sysfs))?;
    }
    Ok(())
}

/// Makes the GPU model complain, by starting a falcon DMA transfer while bus mastering is off.
fn provoke_complaint(guest: &Guest) -> Result<()> {
    let gpu = guest.plug("ga102")?;
    guest.sh(format!(
        "cd {} && echo 1 >enable && read bar0 rest <resource &&
         devmem $((bar0 + 0x110600)) 32 5 && devmem $((bar0 + 0x110118)) 32 0x600 &&
         devmem $((bar0 + 0x110118))",
        gpu.sysfs
    ))?;
    Ok(())
}

fn failing_kunit_case(guest: &Guest) -> Result<()> {
    canary(guest, "")?;
    let cases = guest.run_kunit_suite("canary")?;
    assert_eq!(cases[0], ("passes".into(), Verdict::Passed));
    assert!(matches!(&cases[1].1, Verdict::Failed(why) if why.contains("1 + 1 == 3")));
    Ok(())
}

fn leak(guest: &Guest) -> Result<()> {
    canary(guest, "leak=1")?;
    guest.check_leaks()
}
