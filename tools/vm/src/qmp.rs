// SPDX-License-Identifier: GPL-2.0

//! A client for the QEMU Machine Protocol (QMP).

use crate::DEADLINE;
use anyhow::{bail, Context, Result};
use serde_json::{json, Value};
use std::io::{BufRead, BufReader, Write};
use std::os::unix::net::UnixStream;

pub(crate) struct Qmp {
    stream: BufReader<UnixStream>,
    greeted: bool,
}

impl Qmp {
    pub(crate) fn new(stream: UnixStream) -> Result<Self> {
        stream.set_read_timeout(Some(DEADLINE))?;
        Ok(Self {
            stream: BufReader::new(stream),
            greeted: false,
        })
    }

    pub(crate) fn execute(&mut self, command: &str, arguments: Value) -> Result<Value> {
        if !std::mem::replace(&mut self.greeted, true) {
            self.execute("qmp_capabilities", json!({}))?;
        }
        let silent = || format!("QEMU did not answer {command}");
        let request = json!({ "execute": command, "arguments": arguments }).to_string();
        let sent = self.stream.get_mut().write_all(request.as_bytes());
        sent.with_context(silent)?;
        // Skip QEMU's greeting and any events that arrive before the answer.
        for line in (&mut self.stream).lines() {
            let mut message: Value = serde_json::from_str(&line.with_context(silent)?)?;
            if let Some(error) = message.get("error") {
                bail!("QEMU refused {command}: {}", error["desc"]);
            }
            if let Some(answer) = message.get_mut("return") {
                return Ok(answer.take());
            }
        }
        bail!(silent())
    }
}
