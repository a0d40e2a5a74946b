// SPDX-License-Identifier: GPL-2.0

//! `make check-openstack`: a guest with three GPUs is the compute host of the Python tests in
//! `openstack/tests/cloud`.
//!
//! Keystone, Placement and gspctl-openstack run on this machine. They reach the guest through a
//! socket, which takes one request in JSON on each connection.

use anyhow::{bail, ensure, Context, Result};
use serde_json::{json, Value};
use std::io::{BufRead, BufReader, ErrorKind};
use std::os::unix::net::{UnixListener, UnixStream};
use std::process::{Command, Stdio};
use std::time::Duration;
use std::{env, thread};
use vm::{parts, Gpu, Guest, Suite};

const GPUS: usize = 3;
const HOOK: &str = include_str!("../../../packaging/hook");
/// Time for the first run to install OpenStack, and for a busy machine.
const EXTRA_TIME: Duration = Duration::from_secs(2700);

pub fn register(suite: &mut Suite) {
    if let Ok(tests) = env::var("NVGSP_CHECK_OPENSTACK") {
        let machine = crate::handover::machine();
        let scenario = suite.on(machine, "long", move |guest| run(guest, &tests));
        scenario.alone().extend_deadline(EXTRA_TIME);
    }
}

/// Runs the Python tests that have one of the comma-separated `tests` in their names.
fn run(guest: &Guest, tests: &str) -> Result<()> {
    let python = parts::entry("openstack-services")?.join("bin/python");
    let plug = |_| guest.plug_with(crate::wipe::config(guest, "gh100")?);
    let gpus: Vec<Gpu> = (0..GPUS).map(plug).collect::<Result<_>>()?;
    guest.put("/bin/libvirt-hook", HOOK)?;

    let folder = nvgsp_host::file::private_folder()?;
    let socket = folder.path().join("guest");
    let listener = UnixListener::bind(&socket)?;
    listener.set_nonblocking(true)?;
    let mut child = Command::new(python)
        .args(["-m", "tests.cloud", tests])
        .current_dir(parts::checkout().join("openstack"))
        .env(
            "PYTHONPYCACHEPREFIX",
            parts::checkout().join("build/pycache"),
        )
        .env("PYTHONWARNINGS", "ignore")
        .env("NVGSP_GUEST_SOCKET", &socket)
        .stdin(Stdio::null())
        .spawn()
        .context("cannot start Python")?;

    thread::scope(|scope| loop {
        if let Some(status) = child.try_wait()? {
            ensure!(status.success(), "the tests above failed: {status}");
            return Ok(());
        }
        match listener.accept() {
            Ok((stream, _)) => drop(scope.spawn(|| serve(guest, &gpus, stream))),
            Err(error) if error.kind() == ErrorKind::WouldBlock => {
                thread::sleep(Duration::from_millis(20));
            }
            Err(error) => return Err(error.into()),
        }
    })
}

/// Answers one request. The test sees an error as `{"error": TEXT}`.
fn serve(guest: &Guest, gpus: &[Gpu], stream: UnixStream) -> Result<()> {
    let mut line = String::new();
    BufReader::new(&stream).read_line(&mut line)?;
    let request: Vec<String> = serde_json::from_str(&line)?;
    let words: Vec<&str> = request.iter().map(String::as_str).collect();
    let answer = carry_out(guest, gpus, &words);
    let answer = answer.unwrap_or_else(|error| json!({ "error": format!("{error:#}") }));
    Ok(serde_json::to_writer(&stream, &answer)?)
}

fn carry_out(guest: &Guest, gpus: &[Gpu], request: &[&str]) -> Result<Value> {
    let model = |address| {
        let gpu = gpus.iter().find(|gpu| gpu.address == address);
        gpu.map(|gpu| &gpu.model).context("there is no such GPU")
    };
    match *request {
        ["run", line] => {
            let output = guest.run(line)?;
            let (stdout, stderr) = (output.stdout, output.stderr);
            return Ok(json!({ "status": output.status, "stdout": stdout, "stderr": stderr }));
        }
        ["resets"] => {
            let count = |gpu: &Gpu| (gpu.address.clone(), gpu.model.report().resets.into());
            return Ok(Value::Object(gpus.iter().map(count).collect()));
        }
        ["fault", address, "clear"] => model(address)?.clear_faults(),
        ["fault", address, fault] => model(address)?.inject(fault.parse()?),
        ["reboot"] => guest.kexec()?,
        _ => bail!("{request:?} is not a request"),
    }
    Ok(json!({}))
}
