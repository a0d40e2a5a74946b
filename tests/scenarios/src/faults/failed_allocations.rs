// SPDX-License-Identifier: GPL-2.0

//! Makes the driver's memory allocations fail, one at a time, with the kernel's fault injection.

use super::setting;
use crate::card::{gets, Card, QUICK};
use crate::fwtest;
use anyhow::{bail, ensure, Context, Result};
use std::collections::BTreeMap;
use std::time::Duration;
use vm::{Guest, Output, Suite};

const DEBUGFS: &str = "/sys/kernel/debug";
/// The address range of modules on x86-64. The guest's only modules are nvgsp and fwctl.
const MODULES: (&str, &str) = ("0xffffffffa0000000", "0xffffffffff000000");
/// An allocation may fail only if a module's code is within this many stack frames of it. That
/// includes the allocations that the driver causes, and excludes most of those that sysfs and the
/// kernel's checkers make for themselves.
const DEPTH: u32 = 8;
const MANY: u32 = 1_000_000;

pub fn register(suite: &mut Suite) {
    let more = Duration::from_secs(3600 / stride().unwrap_or(1) as u64);
    suite.debug("memory::probe", probe).extend_deadline(more);
    suite.debug("memory::open_and_call", open_and_call);
    suite.debug("memory::recovery", recovery);
    suite.debug("memory::parameter", parameter);
}

/// Returns N, where every Nth allocation of a probe is made to fail in turn.
fn stride() -> Result<usize> {
    Ok(setting("STRIDE", 19)?.max(1) as usize)
}

/// Configures fault injection so that `fail-nth` counts only the slab and page allocations of
/// modules. It also excludes the record that kmemleak allocates for each of them.
fn configure_fault_injection(guest: &Guest) -> Result<()> {
    let (start, end) = MODULES;
    guest.defer(format!(
        "cd {DEBUGFS} && echo 1 >failslab/ignore-gfp-wait && echo 1 >fail_page_alloc/ignore-gfp-wait"
    ));
    guest.sh(format!(
        "cd {DEBUGFS} && for kind in failslab fail_page_alloc; do
            echo {start} >$kind/require-start && echo {end} >$kind/require-end &&
            echo {DEPTH} >$kind/stacktrace-depth && echo 0 >$kind/ignore-gfp-wait &&
            echo {MANY} >$kind/times && echo 0 >$kind/verbose || exit
        done &&
        set -- $(grep -A1 ' t __create_object$' /proc/kallsyms) &&
        echo 0x$1 >failslab/reject-start && echo 0x$4 >failslab/reject-end &&
        echo 0 >fail_page_alloc/min-order && echo 0 >fail_page_alloc/ignore-gfp-highmem &&
        echo 0 >fail_usercopy/require-end"
    ))?;
    Ok(())
}

/// Returns how many allocations fault injection has failed since [`configure_fault_injection`] was called.
fn failures(guest: &Guest) -> Result<u32> {
    let used = |kind| {
        anyhow::Ok(
            MANY - guest
                .read(format!("{DEBUGFS}/{kind}/times"))?
                .parse::<u32>()?,
        )
    };
    Ok(used("failslab")? + used("fail_page_alloc")?)
}

/// Runs the shell command `line` repeatedly, and passes each result to `judge`. The first run's
/// first allocation fails, and in each later run the failure comes `stride` allocations later. It
/// stops when a run has no failure. `line` must not start a child process.
fn fail_each(
    guest: &Guest,
    line: &str,
    stride: usize,
    mut judge: impl FnMut(&Output) -> Result<()>,
) -> Result<()> {
    for nth in (1..).step_by(stride) {
        let before = failures(guest)?;
        let output = guest.run(format!("echo {nth} >/proc/self/fail-nth && {line}"))?;
        if failures(guest)? == before {
            ensure!(output.status == 0, "with no failure: {output}");
            break;
        }
        judge(&output).with_context(|| format!("allocation {nth}: {output}"))?;
    }
    Ok(())
}

fn probe(guest: &Guest) -> Result<()> {
    let card = Card::plug(guest, QUICK)?;
    guest.insmod("auto_bind=0")?;
    configure_fault_injection(guest)?;
    let mut errors = BTreeMap::<String, usize>::new();
    let stride = stride()?;
    fail_each(guest, &card.bind_line(), stride, |output| {
        if output.status == 0 {
            // The probe may succeed without debugfs, an interrupt or a uevent. It even succeeds
            // without a device node, since the kernel's driver core ignores that failure.
            card.is("running")?;
            if guest.run("ls /dev/fwctl/fwctl*")?.status == 0 {
                card.answers()?;
            }
            card.unbind()?;
        } else {
            let error = output.stderr.trim_end().rsplit(": ").next();
            *errors.entry(error.unwrap_or_default().into()).or_default() += 1;
        }
        card.is_clean()
    })?;
    // The PCI core returns EBUSY if it has no memory to reserve a BAR.
    ensure!(errors.remove("Device or resource busy") <= Some(1));
    ensure!(errors.remove("Cannot allocate memory") >= Some(80 / stride));
    ensure!(errors.is_empty(), "other errors: {errors:?}");
    card.answers()
}

/// Checks that setting the `gpus` parameter allocates no memory. If the driver is built in, the
/// same code runs before the kernel's allocator is ready.
fn parameter(guest: &Guest) -> Result<()> {
    guest.insmod("")?;
    configure_fault_injection(guest)?;
    let line = "echo 0000:01:00.0 >/sys/module/nvgsp/parameters/gpus";
    fail_each(guest, line, 1, |_| bail!("setting gpus allocates"))
}

fn open_and_call(guest: &Guest) -> Result<()> {
    let card = Card::start(guest, QUICK, "")?;
    configure_fault_injection(guest)?;
    // Each command can fail at least twice: in the open, and in its FWCTL_RPC or FWCTL_INFO.
    for command in ["call", "info"] {
        let line = format!("exec {}", fwtest::line(&card.gpu, command));
        let mut refusals = 0;
        fail_each(guest, &line, 1, |output| {
            let refused = format!("{output}").contains("ENOMEM");
            refusals += u32::from(refused);
            ensure!(refused || output.status == 0 && !output.stdout.contains("\"errno\":\"E"));
            fwtest::await_no_handles(&card.gpu)
        })?;
        ensure!(refusals >= 2, "`{command}` was refused {refusals} times");
    }
    card.answers()?;
    card.is_unharmed()
}

/// Checks that a recovery continues if there is no memory for the dump, and tries again if there is
/// none for the boot.
fn recovery(guest: &Guest) -> Result<()> {
    let card = Card::start(guest, QUICK, "")?;
    let file = card.open()?;
    configure_fault_injection(guest)?;
    // Restrict the failures to worker threads. Mark kthreadd too, so that new workers inherit the
    // mark.
    let mark_workers = |fail: u32| {
        format!(
            "for name in $(grep -l -e ^kthreadd -e ^kworker/u /proc/[0-9]*/comm); do
                echo {fail} >${{name%comm}}make-it-fail
            done 2>/dev/null
            cd {DEBUGFS} && echo {fail} | tee failslab/task-filter fail_page_alloc/task-filter"
        )
    };
    guest.defer(mark_workers(0));
    guest.defer(format!(
        "cd {DEBUGFS} && echo 0 | tee failslab/probability fail_page_alloc/probability"
    ));
    guest.sh(mark_workers(1))?;
    let starve = |kind: &str| {
        guest.sh(format!(
            "cd {DEBUGFS}/{kind} && echo 1 >times && echo 100 >probability"
        ))
    };

    starve("failslab")?;
    card.inject("halt")?;
    card.recovers(1)?;
    ensure!(card.count_lines("no dump was saved: ENOMEM")? == 1);
    gets(&file, "OK")?;

    // This time the calling process saves the dump, and the recovery's boot gets no DMA memory.
    card.begin()?;
    guest.sh(format!(
        "cd {DEBUGFS}/fail_page_alloc && set -- $(grep -A1 ' [tT] dma_direct_alloc$' /proc/kallsyms) &&
         echo 0x$1 >require-start && echo 0x$4 >require-end && echo 16 >stacktrace-depth"
    ))?;
    starve("fail_page_alloc")?;
    card.inject("bad-checksum")?;
    gets(&file, "EIO")?;
    card.recovers(2)?;
    ensure!(card.count_lines("the boot failed: ENOMEM")? == 1);
    ensure!(card.count_lines("try 2 of 3")? == 1);
    gets(&file, "OK")
}
