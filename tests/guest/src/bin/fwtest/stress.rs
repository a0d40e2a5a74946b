// SPDX-License-Identifier: GPL-2.0

//! `fwtest stress`: makes calls from many processes at once, and checks every reply.

use crate::device::Device;
use crate::options::Options;
use crate::random::Random;
use crate::sys::Errno;
use crate::verified::{Kind, KINDS};
use crate::{count, Counts};
use anyhow::{ensure, Context, Result};
use serde_json::{json, Value};
use std::io::{self, Read};
use std::path::Path;
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};
use std::{env, iter, thread};

/// The errnos that a caller may get from a GPU that is failing, recovering or removed.
const TOLERATED_ERRNOS: [i32; 4] = [libc::ETIMEDOUT, libc::EIO, libc::EAGAIN, libc::ENODEV];

/// Counts `errno` if the option `tolerate` allows it, and fails otherwise. It then sleeps briefly,
/// to leave the CPU to the GPU's recovery.
fn tolerate(options: &Options, errno: Errno, errors: &mut Counts) -> Result<()> {
    let tolerated = options.has("tolerate") && TOLERATED_ERRNOS.contains(&errno.0);
    ensure!(tolerated, "a caller got {errno}");
    count(errors, errno);
    thread::sleep(Duration::from_millis(200));
    Ok(())
}

/// Returns the kinds of request whose sizes the options allow, each repeated `weight` times.
fn mix(options: &Options) -> Result<Vec<&'static Kind>> {
    let most = options.number("most", u64::MAX)?;
    let sizes = options.number("size", 0)?..=options.number("size", most)?;
    let kinds = KINDS.iter().filter(|k| sizes.contains(&(k.size as u64)));
    let mix: Vec<_> = kinds.flat_map(|k| iter::repeat_n(k, k.weight)).collect();
    ensure!(
        !mix.is_empty(),
        "the sizes are {:?}",
        KINDS.map(|kind| kind.size)
    );
    Ok(mix)
}

/// Runs one of the calling processes that [`run`] starts.
pub fn caller(options: &Options) -> Result<Value> {
    let (device, mix) = (Device::find(options)?, mix(options)?);
    let seed = options.number("seed", 0)? << 16 | options.number("index", 0)?;
    let mut random = Random::new(seed);
    let mut errors = Counts::new();
    let file = loop {
        match device.open() {
            Ok(file) => break file,
            Err(errno @ Errno(libc::ENODEV)) => return Err(errno.into()),
            Err(errno) => tolerate(options, errno, &mut errors)?,
        }
    };

    // Tell the parent that this caller is ready, then wait for stdin to close. The parent closes
    // every caller's stdin at once, so that they all start together.
    println!();
    io::read_to_string(io::stdin())?;

    let (share, start) = (options.number("share", u64::MAX)?, Instant::now());
    let limit = Duration::from_secs(options.number("seconds", u64::MAX)?);
    let until = options.get("until").map(Path::new);
    let (mut calls, mut times) = (0, Vec::new());
    while calls < share && start.elapsed() < limit && !until.is_some_and(Path::exists) {
        let outcome = random.pick(&mix).call(&file, &mut random)?;
        calls += 1;
        match outcome.status {
            Ok(_) => times.push(outcome.time.as_micros() as u64),
            Err(errno) => tolerate(options, errno, &mut errors)?,
        }
    }
    Ok(json!({ "errors": errors, "times_us": times }))
}

/// Starts the calling processes, and returns their combined counts and timings. Fails if any of
/// them gets a wrong reply, or an error that is not tolerated.
pub fn run(options: &Options) -> Result<Value> {
    let bounded = ["calls", "seconds", "until"].map(|name| options.has(name));
    ensure!(bounded.contains(&true), "give calls=, seconds= or until=");
    let (callers, calls) = (
        options.number("callers", 1)?,
        options.number("calls", u64::MAX)?,
    );

    let mut children = Vec::new();
    for index in 0..callers {
        let share = calls / callers + u64::from(index < calls % callers);
        let mut child = Command::new(env::current_exe()?)
            .arg("caller")
            .args(&options.words)
            .args([format!("index={index}"), format!("share={share}")])
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .spawn()?;
        let output = child.stdout.as_mut().context("a caller has no output")?;
        output
            .read_exact(&mut [0])
            .context("a caller did not start")?;
        children.push(child);
    }

    let start = Instant::now();
    children.iter_mut().for_each(|child| child.stdin = None);
    let (mut per_caller, mut errors, mut times) = (Vec::new(), Counts::new(), Vec::new());
    for child in children {
        let output = child.wait_with_output()?;
        ensure!(output.status.success(), "a caller failed");
        let mut report: Value = serde_json::from_slice(&output.stdout)?;
        let own: Vec<u64> = serde_json::from_value(report["times_us"].take())?;
        per_caller.push(own.len() as u64);
        times.extend(own);
        for (errno, times) in serde_json::from_value::<Counts>(report["errors"].take())? {
            *errors.entry(errno).or_default() += times;
        }
    }
    let (seconds, answered) = (
        start.elapsed().as_secs_f64(),
        per_caller.iter().sum::<u64>(),
    );
    times.sort_unstable();
    let percentile = |n: usize| {
        times
            .get(times.len() * n / 100)
            .map_or(f64::NAN, |&us| us as f64)
    };
    Ok(json!({
        "answered": answered,
        "per_caller": per_caller,
        "errors": errors,
        "seconds": seconds,
        "per_second": answered as f64 / seconds,
        "mean_ioctl_us": times.iter().sum::<u64>() as f64 / answered as f64,
        "p99_over_median": percentile(99) / percentile(50),
    }))
}
