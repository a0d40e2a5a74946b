// SPDX-License-Identifier: GPL-2.0

//! `acquire`, `release` and the operator's commands, case by case.

use super::world::{address, both_ways, Ailment, World};
use crate::{Destination, Direct, Request, State};
use nvgsp::GpuName;
use nvgsp_host::function::{STUB, VFIO};
use nvgsp_verdict::Verdict;

const WIPE: &str = "wipe = true";

#[test]
fn a_ready_gpu_is_handed_out_without_a_boot() {
    both_ways(2, |world| {
        let gate = world.gate(WIPE);
        let statuses = gate.release(&[address(0), address(1)], None).unwrap();
        assert!(statuses.iter().all(|gpu| gpu.state == State::Ready));
        assert_eq!(gate.code("a", &[0, 1]), 0);
        let bench = world.bench();
        assert_eq!(
            (bench.wipes, bench.helpers),
            (2, u32::from(!world.has_module))
        );
    });
}

#[test]
fn a_vm_gets_all_its_gpus_or_none() {
    both_ways(2, |world| {
        let gate = world.gate(WIPE);
        world.afflict(1, Some(Ailment::WornOut));
        assert_eq!(gate.code("a", &[0, 1]), 10);
        assert_eq!(
            [gate.state(0), gate.state(1)],
            [State::Ready, State::Quarantined]
        );
        assert_eq!([gate.code("a", &[0]), gate.code("b", &[0])], [0, 12]);
    });
}

#[test]
fn replace_stays_until_an_operator_clears_it() {
    both_ways(1, |world| {
        let gate = world.gate("unknown = 'warn'");
        world.afflict(0, Some(Ailment::WornOut));
        assert_eq!(gate.code("a", &[0]), 10);
        for ailment in [Some(Ailment::Halted), None] {
            world.afflict(0, ailment);
            world.reboot();
            assert_eq!(gate.code("a", &[0]), 10);
            world.move_to(0, VFIO);
            let report = gate.check(GpuName::Address(address(0)), true);
            assert_eq!(report.verdict, Some(Verdict::Replace));
        }
        gate.enable(address(0)).unwrap();
        assert_eq!(gate.code("a", &[0]), 0);
    });
}

#[test]
fn a_new_gpu_does_not_inherit_the_quarantine_of_its_slot() {
    both_ways(1, |world| {
        let gate = world.gate("test = 'true'");
        world.afflict(0, Some(Ailment::WornOut));
        assert_eq!(gate.code("a", &[0]), 10);
        world.afflict(0, None);
        world.bench().boards[0].number = 9;
        world.reboot();
        assert_eq!(gate.code("a", &[0]), 0);
    });
}

#[test]
fn tolerating_unknown_excuses_no_known_fault_and_no_wipe() {
    both_ways(1, |world| {
        let lenient = world.gate("unknown = 'warn'");
        world.afflict(0, Some(Ailment::Halted));
        assert_eq!(world.gate("").code("a", &[0]), 7);
        assert_eq!(
            world.gate("unknown = 'warn'\nwipe = true").code("a", &[0]),
            7
        );
        assert_eq!(lenient.code("a", &[0]), 0);
        world.afflict(0, Some(Ailment::NeedsReset));
        assert_eq!(lenient.code("a", &[0]), 9);
        world.afflict(0, Some(Ailment::Halted));
        assert_eq!(lenient.code("a", &[0]), 7);
    });
}

#[test]
fn a_forgotten_wipe_lets_one_vm_through() {
    both_ways(1, |world| {
        let gate = world.gate(WIPE);
        world.afflict(0, Some(Ailment::KeepsData));
        assert_eq!(
            [gate.code("a", &[0]), world.gate("").code("a", &[0])],
            [11, 11]
        );
        assert!(gate.forget_wipe(address(0)).unwrap());
        assert_eq!(gate.code("a", &[0]), 0);
        assert_eq!(gate.give_back(0), State::Quarantined);
    });
}

#[test]
fn a_forgotten_wipe_does_not_cover_a_later_vm() {
    both_ways(1, |world| {
        for settings in [WIPE, ""] {
            world.function(0).detach().unwrap();
            world.gate(settings).forget_wipe(address(0)).unwrap();
            world.run_vm_on(0, 7);
            world.stop_vm_on(0);
            world.function(0).detach().unwrap();
            assert_eq!(world.gate(WIPE).give_back(0), State::Ready);
            assert!(!world.board(0).has_data);
        }
    });
}

#[test]
fn only_the_named_vm_gets_a_gpu_on_loan() {
    both_ways(1, |world| {
        let gate = world.gate(WIPE);
        assert!(gate.lend(address(0), "fixer").is_err());
        gate.disable(address(0), "its fan rattles").unwrap();
        world.reboot();
        assert_eq!(gate.code("fixer", &[0]), 13);
        gate.lend(address(0), "fixer").unwrap();
        assert_eq!([gate.code("a", &[0]), gate.code("fixer", &[0])], [13, 0]);
        world.run_vm_on(0, 7);
        world.stop_vm_on(0);
        assert_eq!(gate.give_back(0), State::OutOfService);
        gate.disable(address(0), "it smokes").unwrap();
        assert_eq!(gate.code("fixer", &[0]), 13);
        assert_eq!(gate.enable(address(0)).unwrap().state, State::Dirty);
        assert_eq!(gate.code("fixer", &[0]), 0);
        assert!(!world.board(0).has_data);
    });
}

#[test]
fn the_operators_test_runs_on_vfio_pci_and_its_failure_quarantines() {
    both_ways(1, |world| {
        let devices = world.machine.system.path("/sys/bus/pci/devices");
        let on_vfio = format!(
            "readlink {}/$GSPCTL_GPU/driver | grep vfio-pci",
            devices.display()
        );
        assert_eq!(
            world.gate(&format!("test = '{on_vfio}'")).code("a", &[0]),
            0
        );
        for (test, cause) in [("exit 3", "exit status: 3"), ("sleep 999", "within 1 s")] {
            let gate = world.gate(&format!("wipe = true\ntest = '{test}'\ntest_timeout = 1"));
            world.run_vm_on(0, 7);
            world.stop_vm_on(0);
            assert_eq!(gate.give_back(0), State::Quarantined);
            assert!(!world.board(0).has_data);
            let refusal = world.gate("").take_for("b", &[0]).refusal.unwrap();
            assert!(
                refusal.kind as u8 == 13 && refusal.message.contains(cause),
                "{refusal}"
            );
            gate.enable(address(0)).unwrap();
        }
    });
}

#[test]
fn the_tests_own_vm_gets_the_gpu_only_while_the_test_runs() {
    let world = World::new(1, true);
    let flag = |name: &str| world.machine.system.path(name);
    world.machine.file(
        &format!("/proc/{}/stat", std::process::id()),
        "1 (gspctl) S",
    );
    let (begun, done) = (flag("/begun"), flag("/done"));
    let test = format!(
        "touch {}; until [ -e {} ]; do sleep 0.01; done",
        begun.display(),
        done.display()
    );
    let gate = world.gate(&format!(
        "test = '{test}'\ntest_guest = 'dcgm'\nlock_timeout = 1"
    ));
    std::thread::scope(|scope| {
        let release = scope.spawn(|| gate.give_back(0));
        while !begun.exists() && !release.is_finished() {
            std::thread::yield_now();
        }
        let codes = [gate.code("dcgm", &[0]), gate.code("tenant", &[0])];
        let is_intruder = gate.adopt(address(0), "dcgm", &Direct);
        world.machine.file("/done", "");
        assert!(!is_intruder.unwrap());
        assert_eq!((codes, release.join().unwrap()), ([0, 12], State::Ready));
    });
    assert_eq!(
        [gate.code("tenant", &[0]), gate.code("dcgm", &[0])],
        [0, 12]
    );
}

#[test]
fn log_only_refuses_nothing_and_records_what_it_would_have() {
    both_ways(1, |world| {
        let gate = world.gate("log_only = true");
        world.afflict(0, Some(Ailment::WornOut));
        let answer = gate.take_for("a", &[0]);
        assert!(answer.granted && answer.refusal.is_some());
        assert!(world.function(0).is_bound_to(VFIO));
        assert!(gate
            .history(None)
            .unwrap()
            .iter()
            .any(|event| event.kind == "would_refuse"));
        assert!(gate.take_for("b", &[0]).granted);
        assert_eq!(gate.statuses(&[address(0)])[0].guest.as_deref(), Some("a"));
    });
}

#[test]
fn without_pci_stub_a_gpu_is_cleaned_at_every_start() {
    let world = World::new(1, false);
    world.machine.missing.set(STUB);
    let gate = world.gate(WIPE);
    let status = gate.release(&[address(0)], None).unwrap().remove(0);
    assert!(status.state == State::Dirty && status.describe().contains("pci-stub"));
    world.run_vm_on(0, 7);
    world.stop_vm_on(0);
    assert_eq!(gate.code("a", &[0]), 0);
    assert!(!world.board(0).has_data);

    // If the next cleaning cannot begin, the last one's wipe excuses nothing.
    gate.give_back(0);
    world
        .machine
        .set(&address(0).to_string(), "sriov_numvfs", "1");
    let gate = world.gate("wipe = true\nunknown = 'warn'");
    let answer = crate::libvirt::prepare(&gate, "a", &[address(0)]);
    assert!(!answer.granted);
    assert_eq!(answer.gpus[0].state, State::Dirty);
}

#[test]
fn a_boot_display_is_judged_only_for_a_vm_that_takes_it() {
    let world = World::new(1, false);
    world.move_to(0, "nouveau");
    world.machine.set(&address(0).to_string(), "boot_vga", "1");
    let gate = world.gate("");
    assert!(gate.release(&[address(0)], None).unwrap()[0]
        .describe()
        .contains("boot console"));
    world.afflict(0, Some(Ailment::Halted));
    assert_eq!(gate.code("a", &[0]), 7);
    assert!(world.function(0).is_bound_to("nouveau"));
    world.afflict(0, None);
    assert_eq!(gate.code("a", &[0]), 0);
}

#[test]
fn devices_that_go_to_the_same_vm_may_share_an_iommu_group() {
    let world = World::new(2, false);
    for gpu in ["0000:01:00", "0000:02:00"] {
        world
            .machine
            .add(&format!("{gpu}.1"), "0x10de", Some("snd_hda_intel"));
        world.machine.join_group(&format!("{gpu}.0"));
    }
    let gate = world.gate("");
    let acquire = |slots: &[usize]| {
        gate.acquire(&Request {
            guest: "a",
            manager: &Direct,
            devices: vec![vec![slots.iter().copied().map(address).collect()]],
            destination: Destination::ByManager,
        })
    };
    assert!(acquire(&[0])
        .refusal
        .unwrap()
        .message
        .contains("0000:02:00.1"));
    assert!(acquire(&[0, 1]).granted);
}

#[test]
fn no_gpu_with_virtual_functions_is_moved() {
    both_ways(1, |world| {
        world.move_to(0, "nvidia");
        world
            .machine
            .set(&address(0).to_string(), "sriov_numvfs", "4");
        let refusal = world.gate("").release(&[address(0)], None).unwrap()[0].describe();
        assert!(refusal.contains("4 virtual functions"), "{refusal}");
        assert!(world.function(0).is_bound_to("nvidia"));
    });
}
