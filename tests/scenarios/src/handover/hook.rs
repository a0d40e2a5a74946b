// SPDX-License-Identifier: GPL-2.0

//! Tests the hook by calling it as libvirt does.

use super::{domain, plug_card, refuses, Syslog, CHIP};
use anyhow::{ensure, Result};
use vm::Guest;

pub fn phases(guest: &Guest, script: &str) -> Result<()> {
    let gpu = plug_card(guest, CHIP)?;
    let (address, log) = (&gpu.address, Syslog::start(guest)?);
    guest.put("/tmp/strict", script)?;
    guest.put("/tmp/lenient", script.replace("=refuse", "=warn"))?;
    guest.put("/tmp/xml", domain(&gpu, "one", "yes"))?;
    let line = |hook: &str, phase: &str| format!("sh /tmp/{hook} one {phase} - - </tmp/xml");
    let passes = |hook, phase| {
        let output = guest.run(line(hook, phase))?;
        let silent = output.stdout.is_empty() && output.stderr.is_empty();
        ensure!(output.status == 0 && silent, "{phase}: {output}");
        Ok(())
    };

    // The hook must wait for a probe that is still running, as it is when a VM starts at the host's
    // boot.
    let loading = guest.spawn(format!("modprobe nvgsp auto_bind=0 gpus={address}"))?;
    guest.wait_until(format!("[ -e {}/driver ]", gpu.sysfs))?;
    passes("strict", "prepare")?;
    log.expect(&["daemon.info", "before guest one", address, ": ok"])?;
    loading.wait()?;

    gpu.model.inject("reset-required".parse()?);
    refuses(guest, &line("lenient", "prepare"), 1, &[address, ": reset"])?;
    log.expect(&["daemon.err", "before guest one: refused", address])?;
    passes("strict", "release")?;
    log.expect(&["daemon.err", "after guest one", address, ": reset"])?;

    // The verdict must survive an unbind, even with a hook that only warns about unknown verdicts.
    guest.sh(format!("gspctl unbind {address}"))?;
    refuses(guest, &line("lenient", "prepare"), 1, &[address, ": reset"])?;

    guest.sh(format!(
        "gspctl check --repair && echo 0 >{}/nvgsp/max_scope",
        gpu.sysfs
    ))?;
    refuses(
        guest,
        &line("strict", "prepare"),
        1,
        &[address, ": unknown"],
    )?;
    passes("lenient", "prepare")?;
    log.expect(&["daemon.warn", "before guest one", address, ": unknown"])
}
