// SPDX-License-Identifier: GPL-2.0

//! Tests that replay the test driver's traces, and the trace of a real GA106 under nouveau.

use std::{env, fs, process};

use super::{
    boot::{GSP, SEC2},
    config, corpus,
    host::{Host, Mistake},
};
use crate::{bytes::put, rom::Rom, Config, Replay, Trace};

/// Returns another GA106's ROM with FWSEC cut to the traced size, since the traced board's ROM is
/// not known.
fn rom() -> Option<Vec<u8>> {
    const CODE: usize = 225 * 256;
    let path = corpus("vbios/GA106-rtx3060-94.06.2F.00.BD.rom")?;
    let Rom {
        mut window, fwsec, ..
    } = Rom::new(fs::read(&path).unwrap(), "ga106".parse().unwrap());
    let program = fwsec.unwrap().program;
    let code = window
        .windows(program.code.len())
        .position(|bytes| bytes == program.code)
        .unwrap();
    let descriptor = code - program.signatures.concat().len() - 44;
    put(&mut window, descriptor + 20, &(CODE as u32).to_le_bytes());
    put(&mut window, code + CODE, &program.data);
    Some(window)
}

/// Repeats a trace's writes, and checks every bit of its reads. Returns the number of reads.
fn replay(host: &mut Host, name: &str) -> Option<usize> {
    let text = fs::read_to_string(corpus(&format!("captures/ga106-570.144-{name}.txt"))?).unwrap();
    let hex = |text: &str| u32::from_str_radix(&text[2..], 16).unwrap();
    let accesses: Vec<_> = (text.lines().map(|line| line.split(' ').collect::<Vec<_>>()))
        .map(|fields| (fields[0] == "W", hex(fields[1]), hex(fields[2])))
        .collect();
    let mut reads = 0;
    for (index, &(write, register, value)) in accesses.iter().enumerate() {
        let next = accesses
            .get(index + 1)
            .map(|&(write, register, _)| (write, register));
        if write {
            if register & 0x1fff == 0x3c0 && value == 1 {
                host.read(register - 0x3c0 + 0xf4);
            }
            host.write(register, value);
            wait_as_nouveau(host, register, value);
        } else if next != Some((false, register)) {
            // The number of reads in a poll depends on timing, so only the last read is compared.
            assert_eq!(
                host.read(register),
                value,
                "{name}, line {}: {register:#x}",
                index + 1
            );
            reads += 1;
        }
        host.assert_no_complaint();
    }
    Some(reads)
}

/// Waits as nouveau does, since the traces omit the polls.
fn wait_as_nouveau(host: &mut Host, register: u32, value: u32) {
    let base = register & !0x1fff;
    match (base, register - base, value) {
        (GSP | SEC2, 0x3c0, 0) => host.poll(base + 0xf4, 1 << 12, 0),
        (GSP | SEC2, 0x1668, 0) => host.poll(register, 1, 1),
        (SEC2, 0x130, 2) => host.poll(0x11_80f8, 1 << 26, 1 << 26),
        (GSP | SEC2, 0x118, _) => host.poll(register, 2, 2),
        (GSP | SEC2, 0x100, 2) => host.poll(base + 0x100, 0x10, 0x10),
        _ => None,
    };
}

fn replay_boot() -> Option<()> {
    let sequencer = Some(corpus("captures/ga106-570.144-seq-ops.txt")?);
    let config = Config {
        vram_mib: Some(8192),
        sequencer,
        ..config("ga106")?
    };
    let path = env::temp_dir().join(format!("gpu-model-{}.rom", process::id()));
    fs::write(&path, rom()?).unwrap();
    let mut host = Host::new(Config {
        vbios: Some(path.clone()),
        ..config
    });
    fs::remove_file(path).unwrap();

    // Put everything at the addresses that the traced kernel used.
    let (meta, libos) = host.prepare().unwrap();
    host.store(0xf7ef_e000, &host.load(meta, 256));
    host.store(0xf7fd_f000, &host.load(libos, 0x1000));
    let fwsec = host.fwsec(0x15);
    let booter = host.signed(&host.firmware.booters.as_ref().unwrap().load, Mistake::None);
    for (address, program) in [(0xf7ee_0000, fwsec), (0xfffd_0000, booter)] {
        host.store(address, &[program.code, program.data].concat());
    }

    for name in ["fwsec-frts", "booter-load", "seq-window"] {
        assert!(replay(&mut host, name)? > 20);
    }
    assert!(host.finish_boot().is_some());
    Some(())
}

#[test]
fn a_real_boot_reads_the_same_from_the_model() {
    replay_boot();
}

fn replay_lines(host: &Host, lines: &[String]) -> Replay {
    let path = env::temp_dir().join(format!("gpu-model-{}.trace", process::id()));
    fs::write(&path, lines.join("\n")).unwrap();
    let trace = Trace::open(&[&path]).unwrap();
    fs::remove_file(path).unwrap();
    assert_eq!(trace.chip(), Some(host.config.chip));
    trace.replay(host.config.clone()).unwrap()
}

#[test]
fn a_trace_replays_clean_until_it_is_changed() {
    for chip in ["tu102", "ga102", "gb202"] {
        let Some(mut host) = config(chip).map(Host::new) else {
            return;
        };
        host.read(0);
        host.boot().unwrap();
        host.reset_function();
        host.boot().and_then(|_| host.unload()).unwrap();
        host.read(0x1f_a828);
        let mut lines = host.trace.clone();
        let replay = replay_lines(&host, &lines);
        assert!(
            replay.is_clean() && replay.compared > 10,
            "{chip}: {replay:x?}"
        );

        *lines.last_mut().unwrap() = "R 0x1fa828 0x10".into();
        let found = replay_lines(&host, &lines).differences;
        let found = found
            .iter()
            .map(|it| (it.place.line, it.traced, it.modelled));
        assert_eq!(found.collect::<Vec<_>>(), [(lines.len(), 0x10, 0)]);

        lines.retain(|line| !line.starts_with("CW 0x4 "));
        assert!(replay_lines(&host, &lines).complaints[0]
            .1
            .contains("bus mastering off"));
    }
}
