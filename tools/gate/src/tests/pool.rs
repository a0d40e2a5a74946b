// SPDX-License-Identifier: GPL-2.0

//! A stand-in for Proxmox starts and stops VMs on a mapping of three GPUs. It follows Proxmox's own
//! order of steps, and has its own code for the file of reservations.

use super::world::{address, both_ways, Ailment, World};
use crate::proxmox::{self, config};
use crate::{Gate, State};
use nvgsp_host::{file, lock};
use nvgsp_verdict::time;
use proptest::prelude::*;
use proptest::test_runner::{Config, RngAlgorithm, TestRng, TestRunner};
use std::collections::BTreeMap;
use std::sync::atomic::{AtomicU32, Ordering};
use std::thread;

const GPUS: usize = 3;
const FILE: &str = "/run/qemu-server/pci-id-reservations";

/// Each reserved address with its VM and its lease.
type Lines = BTreeMap<String, (u32, String)>;

/// Where a VM is. Each phase holds the slot of the VM's GPU.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Phase {
    Off,
    /// `pre-start` has passed this GPU.
    Judged(usize),
    /// Proxmox has reserved this GPU.
    Chosen(usize),
    /// QEMU runs, and `post-start` has not.
    Launched(usize),
    Running(usize),
    /// QEMU has ended, and `post-stop` has not run.
    Dead(usize),
    /// The cleaning after the stop has yet to begin.
    Stopped(usize),
}

struct Node<'a> {
    world: &'a World,
    gate: Gate<'a>,
    pids: AtomicU32,
}

impl<'a> Node<'a> {
    fn new(world: &'a World, settings: &str) -> Self {
        let map = |slot| format!("\tmap node=pve,path={}\n", address(slot));
        world.machine.file(
            "/etc/pve/mapping/pci.cfg",
            format!("pool\n{}", String::from_iter((0..GPUS).map(map))),
        );
        (100..110).for_each(|vm| {
            world.machine.file(
                &format!("/etc/pve/qemu-server/{vm}.conf"),
                "hostpci0: mapping=pool",
            )
        });
        Self {
            world,
            gate: world.gate(settings),
            pids: 1000.into(),
        }
    }

    fn edit<T>(&self, change: impl FnOnce(&mut Lines) -> T) -> T {
        let machine = &self.world.machine;
        let lock = lock::Lock::at(&machine.system, format!("{FILE}.lock"), "the reservations");
        let (_lock, text) = (
            lock.take(lock::BRIEF).unwrap(),
            machine.text(FILE).unwrap_or_default(),
        );
        let words = text.lines().map(|line| line.split(' ').collect::<Vec<_>>());
        let mut lines = words
            .map(|w| (w[0].into(), (w[1].parse().unwrap(), w[2].into())))
            .collect();
        let value = change(&mut lines);
        let text: String = lines
            .iter()
            .map(|(at, (vm, lease))| format!("{at} {vm} {lease}\n"))
            .collect();
        file::replace(&machine.system.path(FILE), &text).unwrap();
        value
    }

    /// Reserves the first GPU of the mapping that no other VM has reserved.
    fn choose(&self, vm: u32) -> Option<usize> {
        let machine = &self.world.machine;
        let blocks = |(other, lease): &(u32, String)| match lease.split_once(':').unwrap() {
            _ if *other == vm => false,
            ("time", end) => end.parse::<u64>().unwrap() > time::now(),
            (_, pid) => machine.text(&format!("/proc/{pid}/comm")).is_some(),
        };
        self.edit(|lines| {
            let slot = (0..GPUS)
                .find(|&slot| !lines.get(&address(slot).to_string()).is_some_and(blocks))?;
            lines.insert(
                address(slot).to_string(),
                (vm, format!("time:{}", time::now() + 300)),
            );
            Some(slot)
        })
    }

    fn unreserve(&self, vm: u32) {
        self.edit(|lines| lines.retain(|_, (own, _)| *own != vm));
    }

    fn devices(&self, vm: u32) -> config::Devices {
        config::devices(&self.world.machine.system, vm).unwrap()
    }

    /// Takes a VM to its next phase. With `mishap`, a start fails or a VM dies early.
    fn step(&self, vm: u32, phase: Phase, mishap: bool) -> Phase {
        let (world, gate) = (self.world, &self.gate);
        match phase {
            Phase::Off => {
                let answer = proxmox::pre_start(gate, vm, self.devices(vm)).unwrap();
                let slot = || (0..GPUS).find(|&slot| answer.gpus[0].address == address(slot));
                if answer.granted {
                    Phase::Judged(slot().unwrap())
                } else {
                    Phase::Off
                }
            }
            Phase::Judged(_) => {
                Phase::Chosen(self.choose(vm).expect("could not find a free device"))
            }
            Phase::Chosen(_) if mishap => {
                self.unreserve(vm);
                // The systemd unit that watches the file runs a moment later.
                proxmox::synchronize(gate).unwrap();
                Phase::Off
            }
            Phase::Chosen(slot) => {
                let (board, pid) = (world.board(slot), self.pids.fetch_add(1, Ordering::Relaxed));
                assert!(
                    board.ailment.is_none() && !board.has_data && board.vm.is_none(),
                    "{board:?}"
                );
                world.run_vm_on(slot, pid);
                world
                    .machine
                    .file(&format!("/run/qemu-server/{vm}.pid"), pid.to_string());
                self.edit(|lines| {
                    lines.insert(address(slot).to_string(), (vm, format!("pid:{pid}")))
                });
                Phase::Launched(slot)
            }
            Phase::Launched(slot) => {
                let Ok(freed) = proxmox::post_start(gate, vm, &self.devices(vm)) else {
                    assert!(world
                        .board(slot)
                        .vm
                        .is_some_and(|pid| world.bench().stopped.contains(&pid)));
                    world.stop_vm_on(slot);
                    return Phase::Dead(slot);
                };
                gate.clean_after_stop(&freed).unwrap();
                assert_eq!(
                    gate.statuses(&[address(slot)])[0].guest,
                    Some(vm.to_string())
                );
                Phase::Running(slot)
            }
            Phase::Running(slot) => {
                if mishap {
                    world.afflict(slot, Some(Ailment::WornOut));
                }
                world.stop_vm_on(slot);
                Phase::Dead(slot)
            }
            Phase::Dead(slot) => {
                self.unreserve(vm);
                proxmox::post_stop(gate, vm, &self.devices(vm)).unwrap();
                Phase::Stopped(slot)
            }
            Phase::Stopped(slot) => {
                gate.clean_after_stop(&[address(slot)]).unwrap();
                Phase::Off
            }
        }
    }

    /// Takes a VM through this many phases, without a mishap.
    fn advance(&self, vm: u32, from: Phase, steps: usize) -> Phase {
        (0..steps).fold(from, |phase, _| self.step(vm, phase, false))
    }

    /// Starts these VMs at once, and returns their phases.
    fn start_together(&self, vms: &[u32]) -> Vec<Phase> {
        let start = |&vm: &u32| match self.step(vm, Phase::Off, false) {
            Phase::Off => Phase::Off,
            judged => self.advance(vm, judged, 3),
        };
        nvgsp_host::parallel::concurrently(vms, start)
    }
}

fn slots(phases: &[Phase]) -> Vec<usize> {
    (0..GPUS)
        .filter(|&slot| phases.contains(&Phase::Running(slot)))
        .collect()
}

#[test]
fn a_vm_gets_the_gpu_that_was_judged_although_another_has_just_come_free() {
    both_ways(3, |world| {
        let node = Node::new(world, "wipe = true");
        let running = node.advance(100, Phase::Off, 4);
        let judged = node.step(101, Phase::Off, false);
        node.advance(100, running, 2);
        assert_eq!(
            (judged, node.advance(101, judged, 3)),
            (Phase::Judged(1), Phase::Running(1))
        );
    });
}

#[test]
fn starts_at_once_get_the_fit_gpus() {
    for (unfit, vms, expected) in [
        (None, 3, &[0, 1, 2][..]),
        (Some(1), 2, &[0, 2]),
        (Some(0), 3, &[1, 2]),
    ] {
        both_ways(3, |world| {
            unfit.inspect(|&slot| world.afflict(slot, Some(Ailment::WornOut)));
            let phases = Node::new(world, "wipe = true").start_together(&[100, 101, 102][..vms]);
            assert_eq!(slots(&phases), expected);
        });
    }
}

#[test]
fn a_vm_without_the_hook_gets_no_gpu_until_the_reservations_are_lifted() {
    let world = World::new(3, true);
    let node = Node::new(&world, "");
    for _ in 0..2 {
        proxmox::synchronize(&node.gate).unwrap();
        assert_eq!(node.choose(109), None);
        world.reboot();
    }
    node.advance(100, Phase::Off, 4);
    assert_eq!(node.choose(109), None);
    proxmox::reservations::lift(&world.machine.system).unwrap();
    assert_eq!(world.machine.text(FILE).unwrap(), "");
}

#[test]
fn a_vm_that_slips_onto_the_gpu_of_a_failed_start_is_stopped() {
    let world = World::new(3, true);
    let node = Node::new(&world, "wipe = true");
    node.advance(100, Phase::Off, 2);
    let judged = node.step(101, Phase::Off, false);
    // The second VM chooses before the gate has reserved the first VM's GPU again.
    node.unreserve(100);
    assert_eq!(node.advance(101, judged, 3), Phase::Dead(0));
    assert_eq!(world.bench().stopped, [1000]);
}

#[test]
fn a_maintenance_vm_gets_the_gpu_of_the_pool_that_is_lent_to_it() {
    let world = World::new(3, true);
    let node = Node::new(&world, "");
    node.gate.give_back(0);
    node.gate.disable(address(2), "MIG is on").unwrap();
    node.gate.lend(address(2), "104").unwrap();
    assert_eq!(node.step(104, Phase::Off, false), Phase::Judged(2));
}

#[test]
fn mappings_that_overlap_are_filled_in_the_order_of_proxmox() {
    let world = World::new(3, true);
    let node = Node::new(&world, "");
    let map = |slot| format!("\tmap node=pve,path={}\n", address(slot));
    let mappings = format!("a\n{}{}\nb\n{}{}", map(0), map(1), map(0), map(2));
    world.machine.file("/etc/pve/mapping/pci.cfg", mappings);
    world.machine.file(
        "/etc/pve/qemu-server/100.conf",
        "hostpci0: mapping=a\nhostpci1: mapping=b",
    );
    node.gate.give_back(1);
    let answer = proxmox::pre_start(&node.gate, 100, node.devices(100)).unwrap();
    assert_eq!(
        Vec::from_iter(answer.gpus.iter().map(|gpu| gpu.address)),
        [0, 2].map(address)
    );
}

#[test]
fn a_starting_vm_keeps_its_gpu_and_a_failed_start_loses_it() {
    let world = World::new(3, true);
    let node = Node::new(&world, "");
    let chosen = node.advance(100, Phase::Off, 2);
    assert_eq!(node.gate.give_back(0), State::InUse);
    node.step(100, chosen, true);
    assert_eq!(
        (node.choose(109), node.gate.give_back(0)),
        (None, State::Ready)
    );
}

#[test]
fn a_reservation_in_an_unknown_form_is_refused_and_left_alone() {
    const TEXT: &str = "0000:01:00.0 100 lease:5\n";
    let world = World::new(3, true);
    let node = Node::new(&world, "");
    world.machine.file(FILE, TEXT);
    let failure = proxmox::pre_start(&node.gate, 101, node.devices(101)).unwrap_err();
    assert!(
        failure
            .message
            .contains("line 1: gspctl does not know the form"),
        "{failure}"
    );
    assert_eq!(world.machine.text(FILE).unwrap(), TEXT);
}

#[test]
fn log_only_reserves_nothing_and_cleans_no_gpu_that_a_start_may_take() {
    both_ways(3, |world| {
        let node = Node::new(world, "log_only = true\nwipe = true");
        proxmox::synchronize(&world.gate("")).unwrap();
        assert!(
            proxmox::pre_start(&node.gate, 100, node.devices(100))
                .unwrap()
                .granted
        );
        assert_eq!(world.machine.text(FILE).unwrap(), "");
        node.gate.clean_after_stop(&[address(0)]).unwrap();
        assert_eq!(world.bench().wipes, 0);
        node.advance(100, Phase::Judged(0), 6);
        assert_eq!(
            (node.gate.state(0), world.machine.text(FILE)),
            (State::Ready, Some("".into()))
        );
    });
}

#[test]
fn a_gpu_whose_driver_is_kept_passes_the_gate_and_ends_on_that_driver() {
    both_ways(3, |world| {
        let node = Node::new(world, "wipe = true");
        world.machine.file(
            "/etc/pve/qemu-server/100.conf",
            "hostpci0: 02:00.0,driver=keep",
        );
        world.move_to(1, "nvgrace_gpu_vfio_pci");
        world.bench().boards[1].has_data = true;
        assert_eq!(node.step(100, Phase::Off, false), Phase::Judged(1));
        assert!(!world.board(1).has_data && world.function(1).is_bound_to("nvgrace_gpu_vfio_pci"));
    });
}

#[test]
fn in_any_order_each_vm_gets_a_clean_gpu_and_none_is_refused_a_free_one() {
    let cases = std::env::var("PROPTEST_CASES").map_or(40, |cases| cases.parse().unwrap());
    let config = Config {
        cases,
        failure_persistence: None,
        max_shrink_iters: 100,
        ..Config::default()
    };
    let mut runner =
        TestRunner::new_with_rng(config, TestRng::deterministic_rng(RngAlgorithm::ChaCha));
    // In each round, some of five VMs take a step at the same time.
    let round = prop::collection::btree_map(0..5_usize, prop::bool::weighted(0.15), 1..4);
    let starts = AtomicU32::new(0);
    let outcome = runner.run(
        &(any::<bool>(), prop::collection::vec(round, 1..50)),
        |(has_module, rounds)| {
            let world = World::new(GPUS as u8, has_module);
            let (node, mut phases) = (Node::new(&world, "wipe = true"), [Phase::Off; 5]);
            let free = |phases: &[Phase]| {
                let is_busy = |phase: &&Phase| {
                    !matches!(phase, Phase::Off | Phase::Dead(_) | Phase::Stopped(_))
                };
                let fit = (0..GPUS)
                    .filter(|&slot| world.board(slot).ailment.is_none())
                    .count();
                // A VM that has slipped onto the GPU of a failed start holds two GPUs until it is stopped.
                let claims = node.gate.statuses(&Vec::from_iter((0..GPUS).map(address)));
                let is_live = |vm: usize| is_busy(&&phases[vm]);
                let claimed = claims
                    .iter()
                    .flat_map(|gpu| &gpu.guest)
                    .filter(|vm| is_live(vm.parse::<usize>().unwrap() - 100));
                let reserved = node.edit(|lines| {
                    lines
                        .values()
                        .filter(|line| line.0 < 200 && is_live(line.0 as usize - 100))
                        .count()
                });
                fit.saturating_sub(claimed.count().max(reserved + slots(phases).len()))
            };
            let mut slips = 0;
        for round in rounds {
                let (before, was_free) = (phases, free(&phases));
                thread::scope(|scope| {
                    for (vm, phase) in phases
                        .iter_mut()
                        .enumerate()
                        .filter(|(vm, _)| round.contains_key(vm))
                    {
                        let (node, mishap) = (&node, round[&vm]);
                        scope.spawn(move || *phase = node.step(100 + vm as u32, *phase, mishap));
                    }
                });
                let has_failed = (0..5).any(|vm| matches!((before[vm], phases[vm]), (Phase::Chosen(_), Phase::Off)));
            for pair in before.iter().zip(&phases) {
                if matches!(pair, (Phase::Judged(judged), Phase::Chosen(chosen)) if judged != chosen) {
                    prop_assert!(has_failed, "{before:?} became {phases:?}");
                    slips += 1;
                }
            }
            let asked: Vec<_> = round
                    .keys()
                    .filter(|&&vm| before[vm] == Phase::Off)
                    .collect();
                let granted = asked
                    .iter()
                    .filter(|&&&vm| phases[vm] != Phase::Off)
                    .count();
                prop_assert!(
                    granted >= asked.len().min(was_free) || free(&phases) == 0,
                    "{before:?} became {phases:?}"
                );
                starts.fetch_add(granted as u32, Ordering::Relaxed);
            }
            prop_assert!(world.bench().stopped.len() <= slips);
            Ok(())
        },
    );
    outcome.unwrap();
    assert!(starts.into_inner() > 3 * cases, "too few VMs started");
}
