// SPDX-License-Identifier: GPL-2.0

//! The host's side of the `fault` command, which a user runs in the guest of `make run` or `make
//! shell` to inject faults into the GPU models.

use crate::Guest;
use anyhow::{bail, ensure, Result};
use gpu_model::{Fault, FaultKind};
use nvgsp::Address;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::Duration;

const FOLDER: &str = "/run/fault";
const USAGE: &str = "usage: fault NAME[,...]|clear [ADDRESS], or fault list";

/// Returns the help text that gives the syntax of a fault and lists every kind of fault.
pub fn list() -> String {
    let line = |kind: &FaultKind| format!("  {:20} {}\n", kind.name(), kind.description());
    let kinds: String = FaultKind::ALL.iter().map(line).collect();
    format!("NAME[=N][@FUNCTION_OR_CONTROL][:always][,...], where NAME is one of:\n{kinds}")
}

/// Executes a `fault` command with the arguments `words`, and returns the text to print.
fn execute(guest: &Guest, words: &[&str]) -> Result<String> {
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
        // The line has no process id: either the user killed the process that reads the requests,
        // or something other than `fault` wrote to the FIFO.
        let Some(Ok(caller)) = words.next().map(str::parse::<u32>) else {
            thread::sleep(Duration::from_millis(100));
            continue;
        };
        let (status, text) = match execute(guest, &Vec::from_iter(words)) {
            Ok(text) => (0, text),
            Err(error) => (2, format!("fault: {error:#}\n")),
        };
        guest.put(&format!("{FOLDER}/{caller}.text"), text)?;
        // Open the FIFO for reading too, so that the write does not block if the caller has exited.
        guest.run(format!("echo {status} 1<>{FOLDER}/{caller}"))?;
    }
}

/// Runs `work`, and serves the guest's `fault` command until `work` returns. A guest with no GPU
/// models does not get the command.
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
