// SPDX-License-Identifier: GPL-2.0

//! Tests of the `gpu-model` program, used as its manual describes.

use std::{
    env,
    ffi::OsString,
    fs,
    io::{self, BufRead, BufReader, Write},
    path::{Path, PathBuf},
    process::{self, Child, Command, Output, Stdio},
};

use vfio_user::Client;

fn skip<T>(test: &str, reason: &str) -> Option<T> {
    let line = format!("\nSKIPPED: {test}: {reason}\n");
    io::stdout().write_all(line.as_bytes()).unwrap();
    None
}

fn firmware(test: &str) -> Option<OsString> {
    env::var_os("NVGSP_FIRMWARE")
        .or_else(|| skip(test, "NVGSP_FIRMWARE does not name the firmware directory"))
}

fn scratch(name: &str) -> PathBuf {
    env::temp_dir().join(format!("gpu-model-{}-{name}", process::id()))
}

fn program() -> Command {
    Command::new(env!("CARGO_BIN_EXE_gpu-model"))
}

/// Returns a finished program's exit status and everything that it printed.
fn status_and_output(output: Output) -> (i32, String) {
    let text = String::from_utf8([output.stdout, output.stderr].concat()).unwrap();
    (output.status.code().unwrap(), text)
}

fn run(command: &mut Command) -> (i32, String) {
    status_and_output(command.output().unwrap())
}

fn serve(firmware: &OsString, socket: &Path, more: &[&str]) -> Child {
    let mut command = program();
    command.arg("--firmware").arg(firmware).args(more);
    command.arg("--socket").arg(socket);
    command.stdout(Stdio::piped()).stderr(Stdio::piped());
    let mut child = command.spawn().unwrap();
    let mut arguments = String::new();
    let mut output = BufReader::new(child.stdout.take().unwrap());
    output.read_line(&mut arguments).unwrap();
    assert!(arguments.contains(&format!(r#""path":"{}""#, socket.display())));
    child
}

fn read(client: &mut Client, register: u64) -> u32 {
    let mut bytes = [0; 4];
    client.region_read(0, register, &mut bytes).unwrap();
    u32::from_le_bytes(bytes)
}

#[test]
fn it_takes_faults_at_start_and_while_running() {
    let Some(firmware) = firmware("faults") else {
        return;
    };
    let socket = scratch("faults");
    // The second model must replace the sockets that the killed model leaves behind.
    let mut killed = serve(&firmware, &socket, &[]);
    killed.kill().and_then(|()| killed.wait()).unwrap();
    let child = serve(&firmware, &socket, &["--chip", "tu102", "--fault", "vgpu"]);
    let mut client = Client::new(&socket).unwrap();
    assert_eq!(
        [0, 4].map(|at| read(&mut client, at)),
        [0x1620_00a1, 0x2_0000]
    );
    let order = |words: &[&str]| run(program().args(words).arg("--socket").arg(&socket));
    assert_eq!(order(&["inject", "off-bus"]).0, 0);
    assert_eq!(read(&mut client, 4), !0);
    assert_eq!(order(&["clear"]).0, 0);
    assert_eq!(read(&mut client, 4), 0);
    drop(client);
    let (status, text) = status_and_output(child.wait_with_output().unwrap());
    assert_eq!((status, socket.exists()), (0, false), "{text}");
    let (status, text) = order(&["clear"]);
    assert!(status == 2 && text.contains("no GPU is being served"));
}

#[test]
fn it_fails_after_a_complaint() {
    let Some(firmware) = firmware("complaint") else {
        return;
    };
    let socket = scratch("complaint");
    let child = serve(&firmware, &socket, &["--chip", "tu102"]);
    read(&mut Client::new(&socket).unwrap(), 0x12_3450);
    let (status, text) = status_and_output(child.wait_with_output().unwrap());
    assert!(
        status == 1 && text.contains("complaint: read of 0x123450"),
        "{text}"
    );
}

#[test]
fn it_names_what_is_wrong_with_its_input() {
    let trace = scratch("bad.trace");
    for (content, words) in [
        ("R 0x0 0x1\nR 0x4\n", "line 2 is not a valid access"),
        ("W 0x0 0x100 1\n", "line 1 is not a valid access"),
        ("# nvgsp-trace 2\n", "not of version 1"),
        ("", "holds no access"),
        ("R 0x0 0x1\n", "give --chip"),
    ] {
        fs::write(&trace, content).unwrap();
        let (status, text) = run(program().arg("replay").arg(&trace));
        assert!(status == 2 && text.contains(words), "{text}");
    }
    fs::remove_file(trace).unwrap();
}

#[test]
fn it_replays_the_captures_of_a_real_gpu() {
    let Some(firmware) = firmware("captures") else {
        return;
    };
    let beside = Path::new(env!("CARGO_MANIFEST_DIR")).join("../../../shared");
    let corpus = env::var_os("CORPUS").map_or(beside, PathBuf::from);
    let parts = ["fwsec-frts", "booter-load", "seq-window"]
        .map(|name| corpus.join(format!("captures/ga106-570.144-{name}.txt")));
    if !parts[0].exists() {
        skip::<()>("captures", "the corpus has no captures");
        return;
    }
    let replay = |vram| {
        let mut command = program();
        command.args(["replay", "--vram", vram, "--firmware"]);
        run(command.arg(&firmware).args(&parts))
    };
    let (status, text) = replay("8192");
    assert!(
        status == 0 && text.contains("Not checked: all that goes by DMA"),
        "{text}"
    );
    let (status, text) = replay("12288");
    assert!(
        status == 1 && text.contains("0x1fa824 gave 0x01ffe000"),
        "{text}"
    );
}
