// SPDX-License-Identifier: GPL-2.0

//! Which controls reach the firmware, and at which scope.

use super::{examine, info, table, Case, EVERYTHING, PEAK_POWER_LIMITS};
use crate::fwtest::{self, word, Request};
use anyhow::{Context, Result};
use std::collections::BTreeMap;
use std::fs;
use vm::{parts, Guest, Suite};

const TAINT_FWCTL: u64 = 1 << 19;
/// This control is not marked as internal, but NVIDIA's driver sends it through the firmware's
/// internal client, so nvgsp does too.
const FAULT_METHOD_BUFFER_SIZE: u32 = 0x2080_2a08;

pub fn register(suite: &mut Suite) {
    suite.stock("all_ids", all_ids).needs_corpus();
    suite.debug("table_is_the_policy", table_is_the_policy);
    suite.debug("lengths", lengths);
    suite.stock("max_scope", max_scope);
    suite.stock("taint_and_rawio", taint_and_rawio).alone();
    suite.stock("firmware_state", firmware_state);
}

fn reference(name: &str) -> Result<String> {
    let corpus = parts::corpus().context("there is no corpus")?;
    Ok(fs::read_to_string(corpus.join("reference").join(name))?)
}

fn id(text: &str) -> Option<u32> {
    u32::from_str_radix(text.strip_prefix("0x")?, 16).ok()
}

/// Sends every control that the firmware exports, and checks each result against the reference list
/// from which the driver's policy was written.
fn all_ids(guest: &Guest) -> Result<()> {
    let mut exported = BTreeMap::new();
    for row in reference("rm-controls-570.144.tsv")?.lines().skip(1) {
        let cells: Vec<_> = row.split('\t').collect();
        exported.insert(id(cells[0]).context("no id")?, cells[4].parse::<usize>()?);
    }
    // For each allowed control: its lowest scope, and whether it uses the firmware's internal
    // client.
    let mut allowed = BTreeMap::new();
    for row in reference("controls.md")?.lines() {
        let cells: Vec<_> = row.split('|').map(str::trim).collect();
        if let Some(id) = cells.get(3).copied().and_then(id) {
            let internal = cells[5] == "internal" || id == FAULT_METHOD_BUFFER_SIZE;
            allowed.insert(id, (cells[6].parse::<u32>()?, internal));
        }
    }
    assert_eq!((exported.len(), allowed.len()), (784, 53));

    let gpu = fwtest::start(guest, EVERYTHING)?;
    for scope in 0..4 {
        let case = |(&control, &size)| Case {
            control,
            request: Request::new(control, size).scope(scope),
            errno: match allowed.get(&control) {
                None => "EOPNOTSUPP",
                Some(&(least, _)) if scope < least => "EPERM",
                Some(_) => "OK",
            },
        };
        examine(guest, &gpu, &exported.iter().map(case).collect::<Vec<_>>())?;
    }

    let (arrived, table) = (gpu.model.report().rm.controls, table(guest, &gpu)?);
    assert!(table.keys().eq(allowed.keys()));
    let (withheld, id) = (table[&PEAK_POWER_LIMITS], PEAK_POWER_LIMITS);
    assert_eq!(
        (withheld.size, allowed.remove(&id)),
        (exported[&id], Some((withheld.scope, true)))
    );
    assert!(arrived.keys().eq(allowed.keys()));
    for (id, &(scope, internal)) in &allowed {
        let (entry, arrived) = (table[id], arrived[id]);
        assert_eq!(
            (
                entry.size,
                entry.scope,
                arrived.last_size,
                arrived.on_internal_client
            ),
            (exported[id], scope, exported[id], internal.into()),
            "control {id:#x}"
        );
    }
    Ok(())
}

/// Checks that the driver enforces exactly the table that `FWCTL_INFO` returns, and refuses ids
/// that differ from a listed id by one bit.
fn table_is_the_policy(guest: &Guest) -> Result<()> {
    let gpu = fwtest::start(guest, EVERYTHING)?;
    let table = table(guest, &gpu)?;
    let mut cases = Vec::new();
    for (&control, entry) in &table {
        cases.extend((0..4).map(|scope| Case {
            control,
            request: Request::new(control, entry.size).scope(scope),
            errno: if scope < entry.scope { "EPERM" } else { "OK" },
        }));
        let others = [0, 15, 16, 31].map(|bit| control ^ 1 << bit).into_iter();
        cases.extend(
            others
                .filter(|id| !table.contains_key(id))
                .map(|control| Case {
                    control,
                    request: Request::new(control, entry.size).scope(3),
                    errno: "EOPNOTSUPP",
                }),
        );
    }
    examine(guest, &gpu, &cases)
}

fn lengths(guest: &Guest) -> Result<()> {
    const MOST: usize = 2 << 20;

    let gpu = fwtest::start(guest, EVERYTHING)?;
    let mut cases = Vec::new();
    // Controls with no parameters, small parameters and the largest parameters.
    for (control, size) in [(0x2080_0157, 0), (0x2080_3601, 72), (0x2080_4003, 334_344)] {
        let mut add = |options: String, errno| {
            let request = Request::new(control, size).with(options);
            cases.push(Case {
                control,
                request,
                errno,
            });
        };
        let exact = 8 + size;
        for length in [0, 1, 4, 7, exact - 1, exact + 1, MOST, MOST + 1] {
            add(format!("in={length}"), "EMSGSIZE");
            add(format!("in={length} out={length}"), "EMSGSIZE");
            let fits = (exact..=MOST).contains(&length);
            add(
                format!("out={length}"),
                if fits { "OK" } else { "EMSGSIZE" },
            );
        }
        add("status=1".into(), "EINVAL");
        add("status=0x80000000".into(), "EINVAL");
        add("scope=4".into(), "EOPNOTSUPP");
    }
    examine(guest, &gpu, &cases)
}

fn max_scope(guest: &Guest) -> Result<()> {
    // A control of each scope.
    const CONTROLS: [u32; 4] = [
        FAULT_METHOD_BUFFER_SIZE,
        0x2080_2068,
        0x2080_1814,
        0x2080_1805,
    ];

    let gpu = guest.plug(EVERYTHING)?;
    for most in 0..3 {
        guest.insmod(&format!("max_scope={most}"))?;
        assert_eq!(word(&info(guest, &gpu)?, 12), most);
        let mut cases = Vec::new();
        for (least, control) in (0..).zip(CONTROLS) {
            cases.extend((0..4).map(|scope| Case {
                control,
                request: Request::new(control, 4).scope(scope),
                errno: if (least..=most).contains(&scope) {
                    "OK"
                } else {
                    "EPERM"
                },
            }));
        }
        examine(guest, &gpu, &cases)?;
        guest.rmmod()?;
    }
    Ok(())
}

fn taint_and_rawio(guest: &Guest) -> Result<()> {
    let gpu = fwtest::start(guest, EVERYTHING)?;
    let tainted = || {
        let taints: u64 = guest.read("/proc/sys/kernel/tainted")?.parse()?;
        anyhow::Ok(taints & TAINT_FWCTL != 0)
    };
    let call = |request: Request| fwtest::call(guest, &gpu, &request);
    let set_speed = Request::new(0x2080_1805, 4).set32(0, 3).scope(3);

    gpu.model.reset_report();
    assert_eq!(call(set_speed.with("no-rawio"))?.errno, "EPERM");
    assert!(fwtest::arrivals(&gpu).is_empty());
    for scope in [0, 1] {
        call(Request::default().scope(scope).with("no-rawio"))?.ok()?;
    }
    assert!(!tainted()?);

    call(Request::new(0x2080_1814, 4).scope(2).with("no-rawio"))?.ok()?;
    assert!(tainted()?);
    guest.logged("has requested full access")?;
    call(set_speed)?.ok()?;
    Ok(())
}

/// Checks that controls change the GPU's state, and that the firmware's error status reaches the
/// caller.
fn firmware_state(guest: &Guest) -> Result<()> {
    let gpu = fwtest::start(guest, "ad102")?;
    let call = |request: Request| fwtest::call(guest, &gpu, &request.show());

    // This board has no NVLink.
    let reply = call(Request::new(0x2080_3009, 80).set32(40, 0x1234_5678))?;
    assert_eq!(
        (reply.status, word(&reply.params, 40)),
        (Some(0x56), 0x1234_5678)
    );

    gpu.model.inject("link-errors".parse()?);
    let bus_info = |index| Request::new(0x2080_1823, 420).set32(0, 1).set32(4, index);
    let link_errors = || anyhow::Ok(word(&call(bus_info(0x24))?.ok()?, 8));
    assert_eq!(call(bus_info(0x28).scope(1))?.errno, "EPERM");
    assert_eq!(link_errors()?, 7);
    call(bus_info(0x28).scope(2))?.ok()?;
    assert_eq!(link_errors()?, 0);

    // Returns whether ECC is currently on for DRAM.
    let ecc_is_live = || anyhow::Ok(call(Request::new(0x2080_012f, 1464))?.ok()?[80] == 1);
    call(Request::new(0x2080_0134, 4).set32(0, 1).scope(0))?.ok()?;
    assert!(!ecc_is_live()?);
    guest.sh(format!("echo 1 >{}/nvgsp/recover", gpu.sysfs))?;
    assert!(ecc_is_live()?);
    Ok(())
}
