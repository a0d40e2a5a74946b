// SPDX-License-Identifier: GPL-2.0

//! A client of QEMU's control protocol.

use crate::DEADLINE;
use anyhow::{bail, Context, Result};
use serde_json::{json, Value};
use std::io::{BufRead, BufReader, Write};
use std::os::unix::net::UnixStream;

pub(crate) struct Qmp(BufReader<UnixStream>);

impl Qmp {
    pub(crate) fn new(stream: UnixStream) -> Result<Self> {
        stream.set_read_timeout(Some(DEADLINE))?;
        let mut qmp = Self(BufReader::new(stream));
        qmp.execute("qmp_capabilities", json!({}))?;
        Ok(qmp)
    }

    pub(crate) fn execute(&mut self, command: &str, arguments: Value) -> Result<Value> {
        let silent = || format!("QEMU did not answer {command}");
        let request = json!({ "execute": command, "arguments": arguments }).to_string();
        let sent = self.0.get_mut().write_all(request.as_bytes());
        sent.with_context(silent)?;
        // The greeting and events come in between.
        for line in (&mut self.0).lines() {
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
