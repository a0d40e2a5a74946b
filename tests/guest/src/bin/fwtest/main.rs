// SPDX-License-Identifier: GPL-2.0

//! A test program that calls a fwctl device with raw ioctls, and prints its results as JSON. It
//! shares no code with gspctl.

mod bar;
mod device;
mod files;
mod footprint;
mod fuzz;
mod options;
mod random;
mod request;
mod stress;
mod sys;
mod verified;

use anyhow::{bail, Result};
use options::Options;
use serde_json::Value;
use std::collections::BTreeMap;
use std::{env, fs};

const USAGE: &str = "\
usage: fwtest COMMAND [gpu=PCI-ADDRESS] [no-rawio] [OPTION[=VALUE]]...

  info [length=N]      FWCTL_INFO, in hex
  call REQUEST         one FWCTL_RPC; a refusal is a result, not a failure
  batch                the same for each line of standard input, on one open file
  hold socket=PATH     keep a file open, and serve `ask` until killed
  ask socket=PATH REQUEST
  stress [callers=1] [calls=N] [seconds=N] [until=FILE] [size=BYTES | most=BYTES]
         [tolerate] [seed=N]
                       processes whose every reply is checked. `calls` is their total.
                       `tolerate` allows the errnos of a failing GPU
  upload [count=1] [seed=N]
                       vGPU type uploads, which must come back as they were sent
  fuzz count=N [seed=N]
  churn count=N [seed=N]
                       open and close, and kill every fifth opener
  fill                 open files until that fails
  footprint file=PATH  write each of gpu=A,B to a driver's `bind`, and watch the free memory
  bar index=WORD count=N
                       time the register accesses of a wipe of N markers, with no driver
  memset index=BAR size=BYTES
                       time a memset of the start of that BAR, through a write-combined mapping
  sample file=PATH count=N
                       read a file again and again, and count the results

REQUEST: [control=ID size=BYTES] [scope=1] [status=0] [in=BYTES] [out=BYTES]
         [set=OFFSET:HEX]... [show]
The default is GSP_GET_FEATURES. Parameters start as zeros; `show` prints those of the reply.";

/// How many times each result occurred.
type Counts = BTreeMap<String, u64>;

fn count(counts: &mut Counts, result: impl ToString) {
    *counts.entry(result.to_string()).or_default() += 1;
}

fn sample(options: &Options) -> Result<Value> {
    let mut counts = Counts::new();
    for _ in 0..options.number("count", 1)? {
        match fs::read_to_string(options.required("file")?) {
            Ok(text) => count(&mut counts, text.trim_end()),
            Err(error) => count(&mut counts, sys::Errno::from(error)),
        }
    }
    Ok(serde_json::to_value(counts)?)
}

fn main() -> Result<()> {
    let mut words = env::args().skip(1);
    let command = words.next().unwrap_or_default();
    let options = Options::new(words)?;
    if options.has("no-rawio") {
        sys::drop_rawio()?;
    }
    let report = match command.as_str() {
        "info" => request::info(&options),
        "call" => request::call(&options),
        "batch" => request::batch(&options),
        "hold" => request::hold(&options),
        "ask" => request::ask(&options),
        "stress" => stress::run(&options),
        "caller" => stress::caller(&options),
        "upload" => verified::upload(&options),
        "fuzz" => fuzz::run(&options),
        "churn" => files::churn(&options),
        "fill" => files::fill(&options),
        "footprint" => footprint::run(&options),
        "bar" => bar::run(&options),
        "memset" => bar::memset(&options),
        "sample" => sample(&options),
        _ => bail!(USAGE),
    }?;
    println!("{report}");
    Ok(())
}
