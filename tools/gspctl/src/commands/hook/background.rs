// SPDX-License-Identifier: GPL-2.0

//! Starts the cleaning that follows a VM's stop, as a job that outlives the hook.

use nvgsp::{Address, System};
use nvgsp_gate::settings::{HookSettings, OnUnknown};
use nvgsp_host::failure::{Failure, Result};
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};
use std::{env, thread};

/// Returns a command whose output nobody waits for. A VM manager reads a hook's output to its end.
fn silent(program: impl AsRef<Path>) -> Command {
    let mut command = Command::new(program.as_ref());
    command
        .stdin(Stdio::null())
        .stdout(Stdio::null())
        .stderr(Stdio::null());
    command.process_group(0);
    command
}

/// Returns a command that runs `program` in a systemd scope of its own, where systemd offers one.
/// The job would otherwise be killed whenever the service that ran the hook is restarted.
fn outside_service(system: &System, program: &Path) -> Command {
    let scoped = |program: &Path| {
        let mut command = silent("systemd-run");
        command.args([
            "--scope",
            "--quiet",
            "--collect",
            "--description=gspctl cleans GPUs",
            "--",
        ]);
        command.arg(program);
        command
    };
    let works = || {
        scoped("true".as_ref())
            .status()
            .is_ok_and(|status| status.success())
    };
    match system.path("/run/systemd/system").exists() && works() {
        true => scoped(program),
        false => silent(program),
    }
}

/// Starts `gspctl clean-after`, and waits for its end for up to `patience`.
pub fn clean(
    system: &System,
    guest: &str,
    functions: &[Address],
    hook: HookSettings,
    patience: Duration,
) -> Result<()> {
    let failed = |error| Failure::io("run", "/proc/self/exe".as_ref(), &error);
    let mut job = outside_service(system, &env::current_exe().map_err(failed)?);
    let unknown = hook.unknown.map(|word| match word {
        OnUnknown::Refuse => "--unknown=refuse",
        OnUnknown::Warn => "--unknown=warn",
    });
    job.arg("clean-after")
        .args(unknown)
        .args(hook.vm.then_some("--vm"))
        .args(hook.strict.then_some("--strict"))
        .args(hook.wipe.then_some("--wipe"))
        .args(["--", guest])
        .args(functions.iter().map(Address::to_string));
    let (mut job, start) = (job.spawn().map_err(failed)?, Instant::now());
    while start.elapsed() < patience && job.try_wait().map_err(failed)?.is_none() {
        thread::sleep(Duration::from_millis(20));
    }
    Ok(())
}
