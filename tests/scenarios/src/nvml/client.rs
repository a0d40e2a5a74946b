// SPDX-License-Identifier: GPL-2.0

//! Drives `client.py`, a script in the guest that evaluates Python expressions with nvidia-ml-py.

use super::IN_ROOT;
use anyhow::{ensure, Context, Result};
use serde_json::{json, Value};
use vm::{Guest, Job};

pub struct Client<'a> {
    guest: &'a Guest,
    _job: Job,
}

impl<'a> Client<'a> {
    pub fn start(guest: &'a Guest) -> Result<Self> {
        guest.put("/tmp/client.py", include_str!("client.py"))?;
        guest.sh("mkfifo -m 666 /tmp/questions /tmp/answers")?;
        // If the script dies, send its stderr as the answer, so that the scenario shows the error.
        let job = guest.spawn(format!(
            "{IN_ROOT} gspctl exec python3 /tmp/client.py /tmp/questions /tmp/answers 2>/tmp/words
             cat /tmp/questions & cat /tmp/words >/tmp/answers"
        ))?;
        Ok(Self { guest, _job: job })
    }

    /// Sends Python expressions for the script to evaluate, without waiting for their values.
    pub fn send(&self, expressions: &[&str]) -> Result<()> {
        self.guest
            .put("/tmp/next", json!(expressions).to_string())?;
        self.guest.sh("cat /tmp/next >/tmp/questions").map(drop)
    }

    /// Waits for the values of the expressions that [`Self::send`] sent.
    pub fn receive(&self) -> Result<Vec<Value>> {
        let text = self.guest.sh("cat /tmp/answers")?;
        serde_json::from_str(&text).with_context(|| format!("the script said: {text}"))
    }

    /// Evaluates each line of `table`, and checks its value. A line is either `expression => JSON`,
    /// or just an expression, which must not give an NVML error.
    pub fn expect(&self, table: impl AsRef<str>) -> Result<()> {
        let lines = table.as_ref().lines().map(str::trim);
        let (expressions, expected): (Vec<_>, Vec<_>) = lines
            .filter(|line| !line.is_empty())
            .map(|line| line.split_once(" => ").unwrap_or((line, "")))
            .unzip();
        self.send(&expressions)?;
        let values = self.receive()?;
        assert_eq!(values.len(), expressions.len());

        let mut wrong = Vec::new();
        for ((expression, expected), value) in expressions.iter().zip(expected).zip(values) {
            let right = match expected {
                "" => !value.is_string(),
                json => value == serde_json::from_str::<Value>(json).context(json.to_owned())?,
            };
            if !right {
                wrong.push(format!("{expression} gives {value}, and not {expected}"));
            }
        }
        ensure!(wrong.is_empty(), "{}", wrong.join("\n"));
        Ok(())
    }
}
