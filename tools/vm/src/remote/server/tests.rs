// SPDX-License-Identifier: GPL-2.0

//! Tests against a helper VM that sends arbitrary answers, as it might if its GPU was tampered
//! with.

use super::*;
use crate::channel::{Channel, Limits};
use nvgsp::{controls, sensors::Sensor, Device};
use nvgsp_host::fake::{Machine, GPU};
use nvgsp_host::file::names;
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::test_runner::{Config, RngAlgorithm, TestRng, TestRunner};
use std::io::Write;
use std::os::unix::net::UnixStream;
use std::time::Duration;
use vm_agent::{receive, send};

const LIMITS: Limits = Limits {
    bytes: 1 << 20,
    silence: Duration::from_secs(60),
};

#[derive(Clone, Debug)]
enum Answer {
    /// Answers with these bytes. For an RPC, they are repeated to make a reply of the right size.
    Bytes(Vec<u8>),
    Errno(u8),
    /// Sends these bytes in place of a frame, and then closes the connection.
    Noise(Vec<u8>),
}

fn answer() -> impl Strategy<Value = Answer> {
    let texts = [
        "running\n",
        "7",
        "../../../etc/passwd",
        "3,1,0,-;nvgsp 0000:01:00.0: \x1b[2J\u{9b}é\n",
    ];
    prop_oneof![
        20 => vec(any::<u8>(), 1..64).prop_map(Answer::Bytes),
        20 => prop::sample::select(texts.to_vec()).prop_map(|text| Answer::Bytes(text.into())),
        8 => any::<u8>().prop_map(Answer::Errno),
        1 => vec(any::<u8>(), 0..32).prop_map(Answer::Noise),
    ]
}

/// Builds `FWCTL_INFO` data that allows every control, with sizes and a name derived from `seed`.
fn info(seed: &[u8]) -> Vec<u8> {
    let size =
        [2048, 1 << 20, u32::from(seed[0]), u32::MAX][usize::from(seed[0] / 32).saturating_sub(4)];
    let mut data = [160, 16, controls::NAMES.len() as u32, 1]
        .map(u32::to_ne_bytes)
        .concat();
    data.extend(seed.iter().cycle().take(144));
    for (id, _) in controls::NAMES {
        data.extend([*id, size, 0, 1].map(u32::to_ne_bytes).concat());
    }
    data
}

fn play(mut port: UnixStream, answers: &[Answer]) -> io::Result<()> {
    send(&mut port, Kind::Hello, 0, &[])?;
    for answer in answers.iter().cycle() {
        let request = receive(&mut port, usize::MAX)?;
        let (data, status) = match (answer, request.kind) {
            (Answer::Noise(bytes), _) => return port.write_all(bytes),
            (Answer::Errno(errno), _) => (Vec::new(), *errno),
            (Answer::Bytes(seed), Kind::Open) => (info(seed), 0),
            (Answer::Bytes(seed), Kind::Rpc) => {
                let size = request.data.len() - GPU.len() - 2;
                (
                    [0; 8]
                        .iter()
                        .chain(seed.iter().cycle())
                        .take(size)
                        .copied()
                        .collect(),
                    0,
                )
            }
            (Answer::Bytes(bytes), _) => (bytes.clone(), 0),
        };
        send(&mut port, Kind::Stdout, request.id, &data)?;
        send(&mut port, Kind::Exit, request.id, &[status])?;
    }
    Ok(())
}

fn serve(
    machine: &Machine,
    limits: Limits,
    guest: impl FnOnce(UnixStream) + Send + 'static,
) -> (Arc<Server>, nvgsp::Gpu) {
    let (address, (ours, theirs)) = (
        machine.gpu(GPU, Some("vfio-pci")).address(),
        UnixStream::pair().unwrap(),
    );
    thread::spawn(|| guest(theirs));
    let link = Link::over(
        Ok(Channel::new(ours, limits).unwrap()),
        &[address],
        LIMITS.silence,
    );
    let _ = link.boot();
    let cards = Cards::ready(&machine.system, &[address]);
    let server = Arc::new(Server::new(&machine.system, cards, vec![link], false));
    (
        server.clone(),
        machine.system.with_remote(server).gpu(address).unwrap(),
    )
}

#[test]
fn whatever_a_guest_says_stays_text_and_names_no_file() {
    let config = Config {
        cases: 200,
        failure_persistence: None,
        ..Config::default()
    };
    let mut runner =
        TestRunner::new_with_rng(config, TestRng::deterministic_rng(RngAlgorithm::ChaCha));
    let opened = std::cell::Cell::new(0);
    let outcome = runner.run(&vec(answer(), 1..30), |answers| {
        let machine = Machine::new();
        let (server, gpu) = serve(&machine, LIMITS, move |port| drop(play(port, &answers)));
        let mut texts = server.log(gpu.address());
        texts.extend(
            [
                gpu.name().ok(),
                gpu.last_error(),
                server.failure(gpu.address()),
            ]
            .into_iter()
            .flatten(),
        );
        texts.extend(gpu.xids().into_iter().flatten().map(|xid| xid.text));
        texts.extend(
            gpu.sensor(Sensor::Power)
                .err()
                .map(|error| error.to_string()),
        );
        if let Ok(device) = Device::open(&gpu) {
            opened.set(opened.get() + 1);
            texts.extend([
                device.info().name.clone(),
                device.firmware_version().unwrap_or_default(),
            ]);
            texts.extend(device.board().ok().and_then(|board| board.serial));
            let _ = (
                device.remapped_rows(),
                device.retired_pages(),
                device.nvlinks(),
            );
            let _ = (
                device.ecc_aggregate(),
                device.ecc_active(),
                device.vbios_version(),
            );
        }
        let kept = machine.system.path(KEPT);
        prop_assert!(gpu
            .pending_dump()
            .is_none_or(|path| path == kept.join(GPU.to_owned() + ".dump")));
        texts.extend(server.finish().iter().map(|(_, fault)| fault.text.clone()));
        prop_assert!(
            texts
                .concat()
                .bytes()
                .all(|byte| (b' '..=b'~').contains(&byte)),
            "{texts:?}"
        );
        prop_assert!(names(&kept).iter().all(|name| name.starts_with(GPU)));
        prop_assert!(names(&machine.system.path("/"))
            .iter()
            .all(|name| name == "sys" || name == "var"));
        Ok(())
    });
    outcome.unwrap();
    assert!(
        opened.get() > 50,
        "only {} cases reached the firmware's replies",
        opened.get()
    );
}

#[test]
fn a_guest_that_floods_or_falls_silent_has_failed() {
    let flood = |mut port: UnixStream| {
        let _ = send(&mut port, Kind::Hello, 0, &[]);
        while send(&mut port, Kind::Stdout, 1, &[]).is_ok() {}
    };
    let silence = |mut port: UnixStream| {
        let _ = send(&mut port, Kind::Hello, 0, &[]);
        let _ = io::copy(&mut port, &mut io::sink());
    };
    let impatient = Limits {
        silence: Duration::from_millis(100),
        ..LIMITS
    };
    for (guest, limits, cause) in [
        (flood as fn(_), LIMITS, "sent too much"),
        (silence, impatient, "froze"),
    ] {
        let machine = Machine::new();
        let (server, gpu) = serve(&machine, limits, guest);
        let failure = server.failure(gpu.address()).unwrap();
        assert!(failure.contains(cause), "{failure}");
    }
}

#[test]
fn only_a_verified_reset_counts_whatever_the_host_allows() {
    for (methods, in_vm, shown) in [
        ("flr bus", "ineffective", "ineffective"),
        ("\n", "ineffective", "unavailable"),
        ("\n", "done", "done"),
    ] {
        let machine = Machine::new();
        let (_, gpu) = serve(&machine, LIMITS, move |port| {
            drop(play(port, &[Answer::Bytes(in_vm.into())]))
        });
        machine.set(GPU, "reset_method", methods);
        assert_eq!(gpu.read("nvgsp/last_reset").unwrap(), shown);
    }
}

#[test]
fn the_reset_at_the_open_of_vfio_pci_is_not_counted() {
    let machine = Machine::new();
    let (_, gpu) = serve(&machine, LIMITS, |port| {
        drop(play(port, &[Answer::Bytes("0".into())]))
    });
    machine.set(GPU, "reset_method", "flr bus");
    assert_eq!(gpu.resets().unwrap(), 0);
}
