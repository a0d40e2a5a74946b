// SPDX-License-Identifier: GPL-2.0

//! Tests of the features that each board has, and of how a driver can detect them.

use super::*;
use crate::{
    pci::{ConfigSpace, Quirks},
    Chip, Config,
};

fn static_info(host: &mut Host) -> Vec<u8> {
    let answer = host.rm.call(GET_GSP_STATIC_INFO, &[0; 1656], &host.ram);
    answer.payload
}

fn registry(name: &str, value: u32) -> Vec<u8> {
    let size = 24 + name.len() + 1;
    let mut table = words(size, &[size as u32, 1, 24, 1, value, 4]);
    table[24..size - 1].copy_from_slice(name.as_bytes());
    table
}

#[test]
fn features_follow_the_board() {
    // ECC, retired pages, remapped rows, NVLink, MIG, the inventory.
    let probes = [
        (0x2080_0157, 0),
        (0x2080_1322, 2056),
        (0x2080_1344, 6152),
        (0x2080_3009, 80),
        (0x2080_0181, 280),
        (0x2080_0169, 504),
    ];
    for (board, expected) in [
        ("tu117", [0, 0, 0, 0, 0, 0]),
        ("tu104", [0, 0, 0, 1, 0, 0]),
        ("t4", [1, 1, 0, 0, 0, 1]),
        ("ga102", [0, 0, 0, 1, 0, 0]),
        ("a6000", [1, 0, 1, 1, 0, 1]),
        ("ad102", [1, 0, 1, 0, 0, 0]),
        ("l40s", [1, 0, 1, 0, 0, 1]),
        ("ga100", [1, 0, 1, 1, 1, 1]),
    ] {
        let mut host = Host::new(board);
        let statuses = probes.map(|(id, size)| host.control(id, &vec![0; size]).0);
        assert_eq!(statuses, expected.map(|has| 0x56 * (1 - has)), "{board}");
    }
}

#[test]
fn an_internal_control_needs_its_feature() {
    for (id, size, with, without, feature) in [
        (0x2080_0a87, 1056, "tu102", "tu106", "NvlinkDiscovery"),
        (0x2080_0a93, 3600, "ga102", "l40s", "Nvlink"),
        (0x2080_0a63, 4328, "gh100", "rtxpro6000", "Mig"),
        (0x2080_4006, 520, "a6000", "ga102", "Vgpu"),
        (0x2080_400a, 1, "t4", "ad102", "Vgpu"),
        (0x2080_400a, 1, "l40s", "gb206", "Vgpu"),
        (0x2080_4003, 334_344, "l40s", "gb206", "Vgpu"),
        (0x2080_0afd, 24, "rtx4090m", "gb100", "PlatformPower"),
    ] {
        let mut host = Host::new(with);
        if feature == "Nvlink" {
            host.synchronise();
        }
        host.ask(id, size, &[]);
        let mut host = Host::new(without);
        assert_eq!(host.control(id, &vec![0; size]).0, 0x56);
        host.complained(&format!("needs {feature}"));
    }
    let upload = Host::new("ad102").control(0x2080_4003, &vec![0; 334_344]);
    assert_eq!(upload.0, 0x56);
}

#[test]
fn a_board_is_named_like_a_chip() {
    let board: Chip = "L40S".parse().unwrap();
    assert_eq!((board.name(), board.pci_device()), ("ad102", 0x26b9));
    assert!(static_info(&mut Host::new("l40s"))[1260..].starts_with(b"NVIDIA L40S\0"));
    let error = "l41".parse::<Chip>().unwrap_err().to_string();
    assert!(error.contains("gb207") && error.contains("l40s"), "{error}");
}

#[test]
fn mig_is_told_by_a_flag_and_a_mode_and_not_by_the_brand() {
    // bIsTesla, bIsMigSupported, the mode.
    for (board, expected) in [
        ("ad102", [0, 0, 0]),
        ("l40s", [1, 0, 0]),
        ("rtxpro6000", [0, 1, 0]),
        ("gh100", [1, 1, 2]),
    ] {
        let mut host = Host::new(board);
        let (info, mode) = (static_info(&mut host), host.ask(0x2080_0a4c, 4, &[9]));
        assert_eq!([info[1523], info[1529], mode[0]], expected, "{board}");
    }
}

#[test]
fn nvlinks_are_discovered() {
    for (board, status, links) in [("tu102", 0, 0b11), ("gh100", 0, 0x3_ffff), ("t4", 0x56, 0)] {
        let (answer, info) = Host::new(board).control(0x2080_0a87, &[0; 1056]);
        assert_eq!((answer, word(&info, 16)), (status, links), "{board}");
    }
}

#[test]
fn static_info_tells_of_virtual_functions_only_in_their_mode() {
    for (board, name, value, expected) in [
        ("t4", "RMSetSriovMode", 1, 16),
        ("t4", "RMSetSriovMode", 0, 0),
        ("t4", "RMSetSriovModeX", 1, 0),
        ("tu104", "RMSetSriovMode", 1, 0),
    ] {
        let mut host = Host::new(board);
        host.rm.read_registry(&registry(name, value));
        let info = static_info(&mut host);
        assert_eq!(
            (word(&info, 1120), info[1187] == 1),
            (expected, expected > 0)
        );
    }
}

fn config_space(board: &str) -> ConfigSpace {
    ConfigSpace::gpu(&Config::new(board.parse().unwrap(), ""), Quirks::default())
}

#[test]
fn configuration_space_tells_of_virtual_functions() {
    for (board, at, total) in [
        ("t4", 0xbd8, 16),
        ("tu104", 0xbd8, 0),
        ("gh100", 0x25c, 32),
        ("gb100", 0x30c, 32),
        ("rtxpro6000", 0x25c, 32),
        ("gb202", 0x25c, 0),
        ("gb206", 0x25c, 1),
    ] {
        let space = config_space(board);
        assert_eq!(space.word(at) >> 16, total, "{board}");
        let next = |&at: &usize| Some(space.word(at) as usize >> 20).filter(|&next| next != 0);
        let mut chain = std::iter::successors(Some(0x100), next);
        let found = chain.find(|&at| space.word(at) as u16 == 0x10);
        assert_eq!(found, (total > 0).then_some(at - 0xc), "{board}");
    }
}

#[test]
fn configuration_space_tells_of_the_link() {
    // The capabilities, the status, and the speeds supported.
    let link = |space: &ConfigSpace| [0x84, 0x8a, 0xa4].map(|at| space.word(at) & 0x3ff);
    assert_eq!(link(&config_space("tu106")), [0x103, 0x103, 0x0e]);
    assert_eq!(link(&config_space("ad107")), [0x084, 0x084, 0x1e]);
    assert_eq!(link(&config_space("gb206")), [0x105, 0x085, 0x3e]);
    assert_eq!(Host::new("gb206").rm.express().now.lanes, 8);

    let (mut host, mut space) = (Host::new("gh100"), config_space("gh100"));
    host.inject("link-narrow");
    host.inject("link-slow");
    space.show_link(host.rm.express().now);
    assert_eq!(link(&space), [0x105, 0x041, 0x3e]);
}

#[test]
fn configuration_space_tells_of_the_interrupts() {
    // Each capability's id and, for MSI and MSI-X, its control word.
    for (board, expected) in [
        ("tu106", &[(1, 0), (5, 0x80), (0x10, 0)][..]),
        ("ga100", &[(1, 0), (0, 0), (0x10, 0), (0x11, 5)]),
        ("gh100", &[(1, 0), (5, 0x188), (0x10, 0)]),
        ("gb206", &[(1, 0), (5, 0x80), (0x10, 0), (0x11, 8)]),
    ] {
        let space = config_space(board);
        let next =
            |&at: &usize| Some(space.word(at) as usize >> 8 & 0xff).filter(|&next| next != 0);
        let headers = std::iter::successors(Some(0x60), next).map(|at| space.word(at));
        let describe = |header: u32| match header as u8 {
            id @ (5 | 0x11) => (id, header >> 16),
            id => (id, 0),
        };
        assert_eq!(
            headers.map(describe).collect::<Vec<_>>(),
            expected,
            "{board}"
        );
    }
}

#[test]
fn a_wide_bar0_moves_the_others() {
    let bars = |board| {
        let space = config_space(board);
        let sizes = [0, 1, 2, 3, 4].map(|index| space.bar_size(index) >> 20);
        (space.word(0x10), sizes)
    };
    assert_eq!(bars("ga100"), (0, [16, 256, 0, 32, 0]));
    assert_eq!(bars("gh100"), (0xc, [16, 0, 256, 0, 32]));
}

#[test]
fn boards_with_outputs_have_audio() {
    let audio = |board: &str| Config::new(board.parse().unwrap(), "").audio;
    assert_eq!(["tu117", "gb202", "a6000"].map(audio), [true; 3]);
    assert_eq!(["t4", "l40s", "gh100"].map(audio), [false; 3]);
}

#[test]
fn geforces_give_the_statuses_of_real_ones() {
    // RTX 2070, 3060, 3090, 4070 Ti, 4090 and 5060 Ti.
    let boards = ["tu106", "ga106", "ga102", "ad104", "ad102", "gb206"];
    for (id, size, expected) in [
        (0x2080_014b, 5, [0x57; 6]),
        (0x2080_3400, 96, [0; 6]),
        (0x2080_3401, 40, [0; 6]),
        (0x2080_012f, 1464, [0x56, 0x56, 0x56, 0x56, 0, 0x56]),
        (0x2080_0157, 0, [0x56, 0x56, 0x56, 0x56, 0, 0x56]),
        (0x2080_1344, 6152, [0x56, 0x56, 0x56, 0, 0, 0]),
        (0x2080_1347, 20, [0x56, 0x56, 0x56, 0, 0, 0]),
        (0x2080_1322, 2056, [0x56; 6]),
        (0x2080_013f, 136, [0; 6]),
        (0x2080_3083, 37, [0; 6]),
    ] {
        let statuses = boards.map(|board| Host::new(board).control(id, &vec![0; size]).0);
        assert_eq!(statuses, expected, "control {id:#x}");
    }

    let mut host = Host::new("gb206");
    let objects = [b"OBD\0\0", b"OEM\0\0", b"ECC\0\0"];
    assert_eq!(
        objects.map(|name| host.control(0x2080_014b, name).0),
        [0, 0x57, 0x57]
    );
    for (id, size) in [(0x2080_3400, 96), (0x2080_3401, 40), (0x2080_1344, 6152)] {
        assert!(
            host.ask(id, size, &[!0; 10]) == vec![0; size],
            "control {id:#x}"
        );
    }
}
