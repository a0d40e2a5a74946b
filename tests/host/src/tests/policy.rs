// SPDX-License-Identifier: GPL-2.0

//! Tests the table of controls that user space may send, and the conditions on their parameters.

use super::{corpus, for_all};
use crate::driver::fwctl::policy::{
    cases::{CASES, GPU},
    find, Control, Facts, Scope, Target, Violation, CONTROLS,
};
use proptest::{collection::vec, prelude::any, sample::Index};
use std::{collections::HashSet, fs};

fn named(name: &str) -> &'static Control {
    CONTROLS
        .iter()
        .find(|control| control.name == name)
        .unwrap()
}

/// Builds the parameters of a control that takes a list of indices.
fn list(control: &Control, indices: &[u32]) -> Vec<u8> {
    let mut params = (indices.len() as u32).to_le_bytes().to_vec();
    params.extend(
        indices
            .iter()
            .flat_map(|&index| u64::from(index).to_le_bytes()),
    );
    params.resize(control.size, 0);
    params
}

/// Splits a row of a text table into its cells.
fn cells(row: &str, separator: char) -> Vec<&str> {
    row.split(separator).map(str::trim).collect()
}

#[test]
fn scopes_keep_their_numbers_and_order() {
    let scopes: Vec<_> = (0..5).map_while(Scope::from_raw).collect();
    assert_eq!(
        scopes.iter().map(|&s| s as u32).collect::<Vec<_>>(),
        [0, 1, 2, 3]
    );
    assert!(scopes.is_sorted());
}

#[test]
fn each_id_finds_its_own_control() {
    for control in CONTROLS {
        assert_eq!(find(control.id).unwrap().name, control.name);
        assert!(find(control.id | 0x8000).is_none());
    }
    let ids: HashSet<_> = CONTROLS.iter().map(|control| control.id).collect();
    assert_eq!(ids.len(), CONTROLS.len());
}

#[test]
fn zeros_pass_at_the_least_scope_and_the_exact_size() {
    for control in CONTROLS {
        let zeros = vec![0; control.size + 1];
        // Try the parameters at both an odd and an even address, since alignment must not matter.
        for params in [&zeros[1..], &zeros[..control.size]] {
            assert_eq!(
                control.check(params, GPU),
                Ok(control.scope),
                "{}",
                control.name
            );
        }
        assert!(control.check(&zeros, GPU).is_err(), "{}", control.name);
        if let Some(short) = zeros.get(2..) {
            assert!(control.check(short, GPU).is_err(), "{}", control.name);
        }
    }
}

#[test]
fn each_condition_has_two_sides() {
    for case in CASES {
        let control = find(case.id).unwrap();
        let [inside, outside] = case.sides();
        assert_ne!(inside.1, outside.1);
        for (value, expected) in [inside, outside] {
            let mut params = vec![0; control.size];
            case.write(&mut params, value);
            assert_eq!(
                control.check(&params, GPU),
                expected,
                "{} with {value:#x}",
                control.name
            );
        }
    }
    for control in CONTROLS {
        let tested = CASES.iter().any(|case| case.id == control.id);
        assert_eq!(control.is_conditional(), tested, "{}", control.name);
    }
}

#[test]
fn lists_take_exactly_their_indices() {
    let passing = |name, scope| -> Vec<u32> {
        let control = named(name);
        (0..0x200)
            .chain([0x1_0001, 0x8000_002d, u32::MAX])
            .filter(|&index| control.check(&list(control, &[index]), GPU) == Ok(scope))
            .collect()
    };
    assert_eq!(passing("BIOS_GET_INFO_V2", Scope::Configuration), [0, 1]);
    assert_eq!(
        passing("FB_GET_INFO_V2", Scope::Configuration),
        [1, 2, 4, 11, 12, 13, 20, 25, 26, 27, 28, 33, 34, 35, 37, 43, 53, 55, 56]
    );
    assert_eq!(
        passing("BUS_GET_INFO_V2", Scope::DebugReadOnly),
        [20, 24, 25, 26, 27, 28, 29, 30, 31, 36, 37, 38, 39, 45]
    );
    assert_eq!(
        passing("BUS_GET_INFO_V2", Scope::DebugWrite),
        [32, 33, 34, 35, 40, 41, 42, 43]
    );
}

#[test]
fn a_full_list_is_read_to_its_end() {
    for (name, length, good) in [("FB_GET_INFO_V2", 57, 0x0d), ("BUS_GET_INFO_V2", 52, 0x2d)] {
        let control = named(name);
        let mut indices = vec![good; length];
        assert_eq!(
            control.check(&list(control, &indices), GPU),
            Ok(control.scope)
        );
        indices[length - 1] = 0x16;
        let refused = Err(Violation("index not allowed"));
        assert_eq!(control.check(&list(control, &indices), GPU), refused);
    }
}

#[test]
fn vgpu_types_are_refused_while_vfs_are_enabled() {
    let control = named("VGPU_MGR_INTERNAL_PGPU_ADD_VGPU_TYPE");
    let check = |vfs_enabled| control.check(&vec![0; control.size], Facts { vfs_enabled, ..GPU });
    assert_eq!(check(false), Ok(Scope::Configuration));
    assert_eq!(check(true), Err(Violation("virtual functions are enabled")));
}

#[test]
fn only_processes_and_pointers_are_scrubbed() {
    let history = named("PERF_GET_GPUMON_PERFMON_UTIL_SAMPLES_V2");
    for control in CONTROLS {
        let mut expected = vec![0xff; control.size];
        let mut reply = expected.clone();
        if control.id == history.id {
            for sample in expected[16..].chunks_mut(776) {
                for engine in sample[8..].chunks_mut(128) {
                    engine[8..116].fill(0);
                    engine[120..].fill(0);
                }
            }
        }
        control.scrub(&mut reply);
        assert!(reply == expected, "{}", control.name);
    }

    let mut short = [0xff; 1000];
    history.scrub(&mut short);
    assert_eq!(short, [0; 1000]);
}

#[test]
fn no_values_panic_or_lower_the_scope() {
    let changes = vec((any::<Index>(), any::<u8>()), 0..8);
    for_all(
        2000,
        (any::<Index>(), changes, any::<u64>()),
        |(case, changes, vram_size)| {
            let case = case.get(CASES);
            let control = find(case.id).unwrap();
            let mut params = vec![0; control.size];
            case.write(&mut params, vram_size.rotate_left(7));
            for (at, byte) in changes {
                *at.get_mut(&mut params) = byte;
            }
            if let Ok(scope) = control.check(&params, Facts { vram_size, ..GPU }) {
                assert!(scope >= control.scope);
            }
        },
    );
}

#[test]
fn the_manual_lists_the_table() {
    let manual: Vec<_> = include_str!("../../../../Documentation/uapi.rst")
        .lines()
        .map(|row| cells(row, '|'))
        .filter_map(|row| {
            let (conditions, rest) = row.split_last()?;
            (rest.len() == 5).then(|| (rest.join(" "), !conditions.is_empty()))
        })
        .collect();
    for (control, row) in CONTROLS.iter().zip(&manual) {
        let Control { name, id, size, .. } = control;
        let access = if control.read_only { "read" } else { "write" };
        let expected = format!(
            "``{name}`` {id:#010x} {size} {} {access}",
            control.scope as u32
        );
        let has_conditions = control.is_conditional() || control.feature.is_some();
        assert_eq!(*row, (expected, has_conditions));
    }
    assert_eq!(manual.len(), CONTROLS.len());
}

#[test]
fn the_table_agrees_with_nvidias_exports() {
    let test = "policy::the_table_agrees_with_nvidias_exports";
    let Some(path) = corpus(test, "reference/rm-controls-570.144.tsv") else {
        return;
    };
    let text = fs::read_to_string(path).unwrap();
    let rows: Vec<_> = text.lines().map(|row| cells(row, '\t')).collect();
    for control in CONTROLS {
        let id = format!("{:#010x}", control.id);
        let row = rows.iter().find(|row| row[0] == id).expect(control.name);
        let cell = |column| row[rows[0].iter().position(|name| *name == column).unwrap()];

        assert_eq!(
            cell("name"),
            format!("{}_CTRL_CMD_{}", cell("class"), control.name)
        );
        assert_eq!(cell("params_size"), control.size.to_string(), "{id}");
        assert_eq!(
            [cell("has_pointer"), cell("finn_serialized")],
            ["0"; 2],
            "{id}"
        );
        let for_nvidia_only = cell("internal") == "1" || cell("privilege").starts_with("kernel");
        let target = match cell("class") {
            "NV0080" => Target::Device,
            _ if for_nvidia_only => Target::InternalSubdevice,
            _ => Target::Subdevice,
        };
        assert_eq!(control.target, target, "{id}");
    }
}

#[test]
fn the_scopes_are_those_proposed() {
    let test = "policy::the_scopes_are_those_proposed";
    let Some(path) = corpus(test, "reference/controls.md") else {
        return;
    };
    let text = fs::read_to_string(path).unwrap();
    let proposed: Vec<_> = text
        .lines()
        .filter_map(|row| match cells(row, '|')[..] {
            [_, _, _, id, _, _, scope, ..] if id.starts_with("0x") => Some(format!("{id} {scope}")),
            _ => None,
        })
        .collect();
    assert_eq!(proposed.len(), 53);
    for row in proposed {
        let same = |c: &Control| format!("{:#010x} {}", c.id, c.scope as u32) == row;
        assert!(CONTROLS.iter().any(same), "{row}");
    }
}
