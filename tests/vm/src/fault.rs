// SPDX-License-Identifier: GPL-2.0

//! The host's end of the guest's `fault` command, with which a user gives the models faults.

use crate::Guest;
use anyhow::{bail, ensure, Result};
use gpu_model::{Fault, FaultKind};
use nvgsp::Address;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::Duration;

const FOLDER: &str = "/run/fault";
const USAGE: &str = "usage: fault NAME[,...]|clear [ADDRESS], or fault list";

/// How a fault is written, and every kind.
pub fn list() -> String {
    let line = |kind: &FaultKind| format!("  {:20} {}\n", kind.name(), kind.description());
    let kinds: String = FaultKind::ALL.iter().map(line).collect();
    format!("NAME[=N][@FUNCTION_OR_CONTROL][:always][,...], where NAME is one of:\n{kinds}")
}

/// Gives the command's output.
fn carry_out(guest: &Guest, words: &[&str]) -> Result<String> {
    let mut gpus = guest.gpus();
    let names = match *words {
        ["list"] => return Ok(list()),
        [names, ..] if names.starts_with('-') => bail!(USAGE),
        [names] => names,
        [names, address] => {
            gpus.retain(|gpu| Address::parse(&gpu.address) == Address::parse(address));
            ensure!(!gpus.is_empty(), "there is no model at {address:?}");
            names
        }
        _ => bail!(USAGE),
    };
    if names == "clear" {
        gpus.iter().for_each(|gpu| gpu.model.clear_faults());
    } else {
        let faults: Result<Vec<Fault>, _> = names.split(',').map(str::parse).collect();
        for fault in faults? {
            gpus.iter().for_each(|gpu| gpu.model.inject(fault));
        }
    }
    Ok(String::new())
}

fn serve(guest: &Guest, done: &AtomicBool) -> Result<()> {
    let is_done = || done.load(Ordering::Relaxed);
    loop {
        let mut next = guest.spawn(format!(
            r#"read -r line <>{FOLDER}/requests && printf %s "$line""#
        ))?;
        while next.is_running() && !is_done() {
            thread::sleep(Duration::from_millis(20));
        }
        if is_done() {
            return Ok(());
        }
        let request = next.wait()?.stdout;
        let mut words = request.split_whitespace();
        // The user has killed the reader, or was not using the command.
        let Some(Ok(caller)) = words.next().map(str::parse::<u32>) else {
            thread::sleep(Duration::from_millis(100));
            continue;
        };
        let (status, text) = match carry_out(guest, &Vec::from_iter(words)) {
            Ok(text) => (0, text),
            Err(error) => (2, format!("fault: {error:#}\n")),
        };
        guest.put(&format!("{FOLDER}/{caller}.text"), text)?;
        // Opened for reading too, so that a caller who has gone holds nothing up.
        guest.run(format!("echo {status} 1<>{FOLDER}/{caller}"))?;
    }
}

/// Gives a guest with models the command for as long as `work` lasts.
pub fn offer(guest: &Guest, work: impl FnOnce() -> Result<()>) -> Result<()> {
    if guest.gpus().is_empty() {
        return work();
    }
    guest.put("/bin/fault", include_str!("fault.sh"))?;
    guest.sh(format!(
        "chmod +x /bin/fault && mkdir {FOLDER} && mkfifo {FOLDER}/requests"
    ))?;
    let done = AtomicBool::new(false);
    thread::scope(|scope| {
        let server = scope.spawn(|| serve(guest, &done));
        let worked = work();
        done.store(true, Ordering::Relaxed);
        let served = server
            .join()
            .unwrap_or_else(|_| bail!("`fault` has failed"));
        worked.and(served)
    })
}
