// SPDX-License-Identifier: GPL-2.0

//! Runs `fwtest`, the guest's program for raw fwctl ioctls, from a scenario. `fwtest` lists its
//! commands when it is run without arguments.

use anyhow::{ensure, Context, Result};
use gpu_model::Report;
use serde_json::Value;
use std::collections::BTreeMap;
use std::fmt;
use std::sync::atomic::{AtomicU32, Ordering};
use vm::{wait_for, Driver, Gpu, Guest, Job};

/// The control of the default [`Request`].
pub const GSP_GET_FEATURES: u32 = 0x2080_3601;
/// The largest control: the upload of vGPU types.
pub const UPLOAD: u32 = 0x2080_4003;
/// The number of slots in each ring.
pub const SLOTS: usize = 63;

/// One `FWCTL_RPC`. The default is a valid `GSP_GET_FEATURES` at scope 1.
#[derive(Clone, Debug, Default)]
pub struct Request(String);

impl Request {
    /// Returns a request for `control`, with `size` bytes of parameters that are all zero.
    pub fn new(control: u32, size: usize) -> Self {
        Self(format!("control={control:#x} size={size}"))
    }

    /// Adds any of `fwtest`'s options.
    pub fn with(&self, options: impl fmt::Display) -> Self {
        Self(format!("{} {options}", self.0))
    }

    pub fn scope(&self, scope: u32) -> Self {
        self.with(format!("scope={scope}"))
    }

    /// Returns this request with the option that makes `fwtest` print the reply's parameters.
    pub fn show(&self) -> Self {
        self.with("show")
    }

    pub fn set(&self, at: usize, bytes: &[u8]) -> Self {
        let digits: Vec<_> = bytes.iter().map(|byte| format!("{byte:02x}")).collect();
        self.with(format!("set={at}:{}", digits.concat()))
    }

    pub fn set32(&self, at: usize, value: u32) -> Self {
        self.set(at, &value.to_le_bytes())
    }

    pub fn set64(&self, at: usize, value: u64) -> Self {
        self.set(at, &value.to_le_bytes())
    }
}

impl fmt::Display for Request {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

#[derive(Debug)]
pub struct Reply {
    /// The name of the errno, such as `EPERM`, or `OK` if the firmware answered.
    pub errno: String,
    pub status: Option<u64>,
    /// The reply's parameters. They are empty unless [`Request::show`] asked for them.
    pub params: Vec<u8>,
}

pub fn unhex(digits: &Value) -> Result<Vec<u8>> {
    let pairs = digits.as_str().unwrap_or_default().as_bytes().chunks(2);
    pairs
        .map(|pair| Ok(u8::from_str_radix(std::str::from_utf8(pair)?, 16)?))
        .collect()
}

pub fn word(bytes: &[u8], at: usize) -> u32 {
    u32::from_le_bytes(std::array::from_fn(|byte| bytes[at + byte]))
}

impl Reply {
    fn parse(report: &Value) -> Result<Self> {
        Ok(Self {
            errno: report["errno"].as_str().context("no errno")?.into(),
            status: report["status"].as_u64(),
            params: unhex(&report["params"])?,
        })
    }

    /// Returns the reply's parameters. Fails unless the firmware answered with status 0.
    pub fn ok(self) -> Result<Vec<u8>> {
        let Self { errno, status, .. } = &self;
        ensure!(
            *status == Some(0),
            "the call got {errno}, status {status:x?}"
        );
        Ok(self.params)
    }
}

/// Plugs a GPU in, and loads nvgsp on it.
pub fn start(guest: &Guest, chip: &str) -> Result<Gpu> {
    let gpu = guest.plug(chip)?;
    guest.load(Driver::Nvgsp, &gpu)?;
    Ok(gpu)
}

/// Returns the shell command that runs `fwtest COMMAND` on `gpu`.
pub fn line(gpu: &Gpu, command: impl fmt::Display) -> String {
    format!("fwtest {command} gpu={}", gpu.address)
}

/// Runs `fwtest COMMAND` on `gpu`, and returns its JSON output. Fails if fwtest fails or prints to
/// stderr.
pub fn run(guest: &Guest, gpu: &Gpu, command: impl fmt::Display) -> Result<Value> {
    let output = guest.run(line(gpu, &command))?;
    let quiet = output.status == 0 && output.stderr.is_empty();
    ensure!(quiet, "`fwtest {command}` failed: {output}");
    Ok(serde_json::from_str(&output.stdout)?)
}

/// Opens the device, makes one call, and closes it.
pub fn call(guest: &Guest, gpu: &Gpu, request: &Request) -> Result<Reply> {
    Reply::parse(&run(guest, gpu, format!("call {request}"))?)
}

/// Makes calls in order, on one open file.
pub fn batch(guest: &Guest, gpu: &Gpu, requests: &[Request]) -> Result<Vec<Reply>> {
    let lines: Vec<_> = requests.iter().map(|r| format!("{r}\n")).collect();
    guest.put("/tmp/requests", lines.concat())?;
    // Send the replies to a file, to keep them out of the scenario's log.
    guest.sh(line(gpu, "batch </tmp/requests >/tmp/replies"))?;
    let replies: Vec<Value> = serde_json::from_slice(&guest.get("/tmp/replies")?)?;
    ensure!(replies.len() == requests.len(), "replies are missing");
    replies.iter().map(Reply::parse).collect()
}

/// A process in the guest that keeps the fwctl device open. Dropping this value kills the process.
pub struct OpenDevice<'a> {
    guest: &'a Guest,
    socket: String,
    job: Job,
}

impl<'a> OpenDevice<'a> {
    pub fn open(guest: &'a Guest, gpu: &Gpu) -> Result<Self> {
        static COUNT: AtomicU32 = AtomicU32::new(0);
        let socket = format!("/tmp/held{}", COUNT.fetch_add(1, Ordering::Relaxed));
        let mut job = guest.spawn(line(gpu, format!("hold socket={socket}")))?;
        job.wait_for_output("open\n")?;
        Ok(Self { guest, socket, job })
    }

    /// Closes the device by killing the process, and waits until the process has exited.
    pub fn close(self) -> Result<()> {
        self.job.kill()?;
        self.job.wait().map(drop)
    }

    /// Returns the shell command that makes the process send `request` on its open file.
    pub fn line(&self, request: &Request) -> String {
        format!("fwtest ask socket={} {request}", self.socket)
    }

    pub fn call(&self, request: &Request) -> Result<Reply> {
        Reply::parse(&self.guest.json(self.line(request))?)
    }
}

/// Waits until `shows` is true of the GPU model's report. `what` is for the message on a timeout.
pub fn await_model(gpu: &Gpu, what: &str, shows: impl Fn(&Report) -> bool) -> Result<()> {
    wait_for(&format!("the model to see {what}"), || {
        Ok(shows(&gpu.model.report()))
    })
}

/// Waits until the driver has freed all the objects that it allocated in the firmware.
pub fn await_no_handles(gpu: &Gpu) -> Result<()> {
    await_model(gpu, "the last handle go", |r| r.rm.live_handles == 0)
}

/// Returns how often each control has reached the firmware since the model's report was reset.
pub fn arrivals(gpu: &Gpu) -> BTreeMap<u32, u64> {
    let controls = gpu.model.report().rm.controls;
    controls.iter().map(|(&id, a)| (id, a.calls)).collect()
}
