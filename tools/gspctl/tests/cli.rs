// SPDX-License-Identifier: GPL-2.0

//! Tests that run the gspctl program, for the commands that need no GPU.

use serde_json::{json, Value};
use std::io::Write;
use std::process::{Child, Command, Stdio};

fn spawn(args: &[&str], stdout: Stdio) -> Child {
    let mut command = Command::new(env!("CARGO_BIN_EXE_gspctl"));
    command
        .args(args)
        .stdin(Stdio::piped())
        .stdout(stdout)
        .stderr(Stdio::piped())
        .spawn()
        .unwrap()
}

/// Returns the exit code, standard output and standard error.
fn finish(mut child: Child, input: &[u8]) -> (i32, String, String) {
    child.stdin.take().unwrap().write_all(input).unwrap();
    let output = child.wait_with_output().unwrap();
    let text = |bytes| String::from_utf8(bytes).unwrap();
    (
        output.status.code().unwrap(),
        text(output.stdout),
        text(output.stderr),
    )
}

fn gspctl(args: &[&str], input: &[u8]) -> (i32, String, String) {
    finish(spawn(args, Stdio::piped()), input)
}

fn parsed(text: &str) -> Value {
    serde_json::from_str(text).unwrap()
}

/// A dump of format version 1, byte for byte. Every later gspctl must still read it.
const VERSION_1: &[u8] = b"NVGSPDMP\x01\0\0\0\x04\0\0\0\
    state\0\0\0\0\0\0\0\0\0\0\0\x21\0\0\0\0\0\0\0\
    error: \x1b[2J\"hung\"\xff\nrecoveries: 2\n\0\0\0\0\0\0\0\
    future\0\0\0\0\0\0\0\0\0\0\x01\0\0\0\0\0\0\0?\0\0\0\0\0\0\0\
    rpcs\0\0\0\0\0\0\0\0\0\0\0\0\x10\0\0\0\0\0\0\0\
    function=76 a=b\n\
    logrm\0\0\0\0\0\0\0\0\0\0\0\x18\0\0\0\0\0\0\0\
    \x01\0\0\0\0\0\0\0\x11\x22\x33\x44\x55\x66\x77\x88\0\0\0\0\0\0\0\0";

#[test]
fn a_version_1_dump_decodes() {
    let (code, stdout, stderr) = gspctl(&["--json", "dump", "-"], VERSION_1);
    assert_eq!((code, stderr.as_str()), (0, ""), "{stdout}");
    let expected = json!({
        "version": 1,
        "state": {"error": r#"\x1b[2J"hung"\xff"#, "recoveries": 2},
        "rpcs": ["function=76 a=b"],
        "buffers": [{"name": "logrm", "words_written": 1, "bytes_held": 8, "data": "1122334455667788"}],
        "sections": [
            {"name": "state", "size": 33},
            {"name": "future", "size": 1},
            {"name": "rpcs", "size": 16},
            {"name": "logrm", "size": 24},
        ],
    });
    assert_eq!(parsed(&stdout), expected);
    let (_, text, _) = gspctl(&["dump", "-"], VERSION_1);
    assert!(
        text.contains("  error:       \\x1b[2J\"hung\"\\xff\n  recoveries:  2\n"),
        "{text}"
    );
}

#[test]
fn bad_input_exits_2_with_its_cause_in_both_forms() {
    for (args, input, cause) in [
        (
            &["dump", "-"][..],
            &VERSION_1[..50],
            "cut short in section 1",
        ),
        (
            &["dump", "-"],
            b"NVGSPDMP\x02\0\0\0\0\0\0\0",
            "format version 2",
        ),
        (&["dump", "-"], b"", "not an nvgsp dump"),
        (&["dump", "/no/such\x1b[2J"], b"", "No such file"),
        (&["dump", "/"], b"", "Is a directory"),
        (&["vgpu"], b"", "requires a subcommand"),
        (&["frobnicate"], b"", "unrecognized subcommand"),
        (
            &["--gpu", "first", "info"],
            b"",
            "expected an index, or a PCI address",
        ),
        (&["sensors", "--watch", "0"], b"", "above 0"),
        (&["bind"], b"", "needs the GPU's PCI address"),
        (&["call", "features"], b"", "did you mean GSP_GET_FEATURES?"),
        (&["call", "20803601", "--hex", "0g"], b"", "is not hex"),
        (
            &["call", "20803601", "--hex-file", "-"],
            b"\x01\0",
            "with --file",
        ),
        (
            &["call", "20803601", "--hex", "00", "--file", "-"],
            b"",
            "cannot be used with",
        ),
        (&["vgpu", "upload", "-"], b"[{}]", "is missing"),
    ] {
        let (code, stdout, stderr) = gspctl(args, input);
        assert_eq!((code, stdout.as_str()), (2, ""), "{args:?}");
        assert!(
            stderr.contains(cause) && !stderr.contains('\x1b'),
            "{stderr}"
        );

        let (code, stdout, stderr) = gspctl(&[args, &["--json"]].concat(), input);
        let error = &parsed(&stdout)["error"];
        assert_eq!((code, stderr.as_str()), (2, ""), "{args:?}");
        assert_eq!(
            (&error["kind"], &error["exit_code"]),
            (&json!("usage"), &json!(2))
        );
        assert!(stdout.contains(cause), "{stdout}");
    }
}

#[test]
fn a_closed_pipe_ends_the_output_quietly() {
    let mut child = spawn(&["dump", "-"], Stdio::piped());
    drop(child.stdout.take());
    assert_eq!(finish(child, VERSION_1), (0, String::new(), String::new()));
}

#[test]
fn a_full_disk_is_an_error() {
    let full = std::fs::File::options()
        .write(true)
        .open("/dev/full")
        .unwrap();
    let (code, _, stderr) = finish(spawn(&["--json", "man"], full.into()), b"");
    assert_eq!(code, 1);
    assert!(stderr.contains("No space left"), "{stderr}");
}

#[test]
fn every_command_is_in_the_man_page_the_completions_and_the_manual() {
    let (_, help, _) = gspctl(&["--help"], b"");
    let listing = help.lines().skip_while(|line| *line != "Commands:").skip(1);
    let commands: Vec<&str> = listing
        .map_while(|line| line.split_whitespace().next())
        .filter(|&name| name != "help")
        .collect();
    let promised =
        "list info check inventory controls ecc memory pcie nvlink sensors xids metrics \
                    vgpu logs call health recover dump bind unbind doctor report man completions";
    for name in promised.split(' ') {
        assert!(commands.contains(&name), "{name}");
    }

    let manual = include_str!("../../../Documentation/gspctl.rst");
    let (_, man, _) = gspctl(&["man"], b"");
    let scripts = ["bash", "zsh", "fish"].map(|shell| gspctl(&["completions", shell], b"").1);
    for name in commands {
        assert!(man.contains(&format!("\\fBgspctl {name}\\fR")), "{name}");
        assert!(manual.contains(&format!("\n``{name}")), "{name}");
        assert!(scripts.iter().all(|script| script.contains(name)), "{name}");
    }
}
