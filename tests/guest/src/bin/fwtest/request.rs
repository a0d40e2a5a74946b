// SPDX-License-Identifier: GPL-2.0

//! The fwtest commands that send exactly the requests a scenario describes. The scenario, not
//! fwtest, decides whether the results are right.

use crate::device::{all, get32, message, set32, Device, HEADER, UNTOUCHED};
use crate::options::{number, Options};
use crate::sys;
use anyhow::{ensure, Context, Result};
use serde_json::{json, Value};
use std::fmt::Write as _;
use std::fs::File;
use std::io::{self, BufRead, BufReader, Write};
use std::os::unix::net::{UnixListener, UnixStream};

const GSP_GET_FEATURES: u64 = 0x2080_3601;

fn hex(bytes: &[u8]) -> String {
    bytes.iter().fold(String::new(), |mut text, byte| {
        let _ = write!(text, "{byte:02x}");
        text
    })
}

/// Writes the bytes of a `set=OFFSET:HEX` option into `params`.
fn patch(params: &mut [u8], patch: &str) -> Result<()> {
    let (offset, digits) = patch.split_once(':').context("set= takes OFFSET:HEX")?;
    let offset = number(offset)? as usize;
    for (index, pair) in digits.as_bytes().chunks(2).enumerate() {
        let byte = params.get_mut(offset + index);
        *byte.with_context(|| format!("set={patch} is beyond the parameters"))? =
            u8::from_str_radix(std::str::from_utf8(pair)?, 16)?;
    }
    Ok(())
}

fn send(file: &File, request: &Options) -> Result<Value> {
    let control = request.number("control", GSP_GET_FEATURES)? as u32;
    let mut input = message(control, request.number("size", 72)? as usize);
    set32(&mut input, 4, request.number("status", 0)? as u32);
    for text in request.all("set") {
        patch(&mut input[HEADER..], text)?;
    }
    let exact = input.len() as u64;
    input.resize(request.number("in", exact)? as usize, 0);
    let mut output = vec![UNTOUCHED; request.number("out", exact)? as usize];

    let result = sys::rpc(
        file,
        request.number("scope", 1)? as u32,
        &input,
        &mut output,
    );
    let length = result.unwrap_or(0);
    ensure!(
        length <= output.len(),
        "the reply is longer than its buffer"
    );
    let (reply, rest) = output.split_at(length);
    ensure!(all(rest, UNTOUCHED), "the kernel wrote beyond the reply");
    if let Err(errno) = result {
        return Ok(json!({ "errno": errno.to_string() }));
    }
    ensure!(
        length == input.len() && get32(reply, 0) == control,
        "the reply is not to this control"
    );
    let mut report = json!({ "errno": "OK", "status": get32(reply, 4) });
    if request.has("show") {
        report["params"] = hex(&reply[HEADER..]).into();
    }
    Ok(report)
}

pub fn info(options: &Options) -> Result<Value> {
    let mut data = vec![UNTOUCHED; options.number("length", 4096)? as usize];
    let (device_type, length) = sys::info(&Device::find(options)?.open()?, &mut data)?;
    Ok(json!({ "type": device_type, "length": length, "data": hex(&data) }))
}

pub fn call(options: &Options) -> Result<Value> {
    match Device::find(options)?.open() {
        Ok(file) => send(&file, options),
        Err(errno) => Ok(json!({ "errno": errno.to_string(), "in_open": true })),
    }
}

pub fn batch(options: &Options) -> Result<Value> {
    let file = Device::find(options)?.open()?;
    let answer = |line: &str| send(&file, &Options::from_line(line)?).context(line.to_owned());
    io::stdin().lines().map(|line| answer(&line?)).collect()
}

pub fn hold(options: &Options) -> Result<Value> {
    let file = Device::find(options)?.open()?;
    let listener = UnixListener::bind(options.required("socket")?)?;
    println!("open");
    loop {
        let (mut asker, _) = listener.accept()?;
        let mut line = String::new();
        BufReader::new(&asker).read_line(&mut line)?;
        let report = send(&file, &Options::from_line(&line)?)?;
        // Ignore a write error: the file must stay open even if the asking process was killed.
        let _ = writeln!(asker, "{report}");
    }
}

pub fn ask(options: &Options) -> Result<Value> {
    let mut holder = UnixStream::connect(options.required("socket")?)?;
    writeln!(holder, "{}", options.words.join(" "))?;
    serde_json::from_str(&io::read_to_string(holder)?).context("the holder has died")
}
