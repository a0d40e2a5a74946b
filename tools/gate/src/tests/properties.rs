// SPDX-License-Identifier: GPL-2.0

//! Plays random orders of everything that can happen around the gate.

use super::world::{address, Ailment, Killed, World};
use crate::{Gate, State, Visit};
use nvgsp::{GpuName, DRIVER};
use nvgsp_host::function::{STUB, VFIO};
use nvgsp_verdict::{Look, Reader, Verdict};
use proptest::prelude::*;
use proptest::test_runner::{Config, RngAlgorithm, TestRng, TestRunner};
use std::collections::{BTreeMap, BTreeSet};
use std::panic::{catch_unwind, resume_unwind, AssertUnwindSafe};
use std::sync::atomic::{AtomicU32, Ordering};
use std::{sync::Mutex, thread};

const GPUS: usize = 3;

/// A call of gspctl.
#[derive(Clone, Debug)]
enum Call {
    /// A new VM asks for the GPUs in these slots.
    Acquire(BTreeSet<usize>),
    Release(usize),
    Check(usize),
    Enable(usize),
}

#[derive(Clone, Debug)]
enum Move {
    Call(Call),
    /// gspctl is killed after this many steps.
    Killed(Call, u32),
    Together(Call, Call),
    /// The VM on a GPU stops, and may leave the GPU with a fault.
    Stop(usize, Option<Ailment>),
    /// A VM without the hook uses a GPU, and the GPU may then be put back on its driver.
    Intrude(usize, bool),
    Heal(usize),
    Swap(usize, usize),
    Reboot,
}

fn any_move() -> impl Strategy<Value = Move> {
    use Ailment::{Halted, KeepsData, NeedsReset, WornOut};
    let call = || {
        prop_oneof![
            5 => prop::collection::btree_set(0..GPUS, 1..3).prop_map(Call::Acquire),
            5 => (0..GPUS).prop_map(Call::Release),
            1 => (0..GPUS).prop_map(Call::Check),
            1 => (0..GPUS).prop_map(Call::Enable),
        ]
    };
    let ailment = prop::option::weighted(
        0.3,
        prop::sample::select(vec![NeedsReset, WornOut, Halted, KeepsData]),
    );
    prop_oneof![
        8 => call().prop_map(Move::Call),
        5 => (call(), 0..16_u32).prop_map(|(call, steps)| Move::Killed(call, steps)),
        3 => (call(), call()).prop_map(|(one, other)| Move::Together(one, other)),
        8 => (0..GPUS, ailment).prop_map(|(slot, ailment)| Move::Stop(slot, ailment)),
        2 => (0..GPUS, any::<bool>()).prop_map(|(slot, back)| Move::Intrude(slot, back)),
        2 => (0..GPUS).prop_map(Move::Heal),
        1 => (0..GPUS, 0..GPUS).prop_map(|(one, other)| Move::Swap(one, other)),
        1 => Just(Move::Reboot),
    ]
}

struct Play<'a> {
    world: &'a World,
    gate: Gate<'a>,
    vms: &'a AtomicU32,
    /// The VMs that have been granted GPUs and are about to start, by slot.
    granted: Mutex<BTreeMap<usize, u32>>,
    /// The VM that had a claim on each GPU when the move began.
    claimants: Mutex<[Option<String>; GPUS]>,
    /// The GPUs that have had the verdict `replace` since an operator last enabled them.
    condemned: Mutex<BTreeSet<u8>>,
}

impl Play<'_> {
    fn call(&self, call: &Call) {
        let (world, gate) = (self.world, &self.gate);
        match *call {
            Call::Acquire(ref slots) => {
                let (vm, slots) = (
                    self.vms.fetch_add(1, Ordering::Relaxed),
                    Vec::from_iter(slots.clone()),
                );
                let answer = gate.take_for(&format!("vm{vm}"), &slots);
                for slot in slots.into_iter().filter(|_| answer.granted) {
                    let board = world.board(slot);
                    let is_fit = matches!(board.ailment, None | Some(Ailment::KeepsData));
                    assert!(is_fit && !board.has_data && board.vm.is_none(), "{board:?}");
                    assert!(
                        !self.condemned.lock().unwrap().contains(&board.number),
                        "{board:?}"
                    );
                    assert_eq!(self.granted.lock().unwrap().insert(slot, vm), None);
                }
            }
            Call::Release(slot) => {
                // As a VM manager would, the caller names the VM that it knows to have stopped.
                let guest = self.claimants.lock().unwrap()[slot]
                    .clone()
                    .unwrap_or_default();
                let status = gate
                    .release(&[address(slot)], Some(&guest))
                    .unwrap()
                    .remove(0);
                assert!(status.state != State::Ready || !world.board(slot).has_data);
            }
            Call::Check(slot) => {
                let visit = match world.has_module || world.board(slot).vm.is_some() {
                    true => Visit::on_host(gate),
                    false => {
                        Visit::in_helper_vm(gate, &[address(slot)], false, crate::Purpose::Manage)
                            .unwrap()
                    }
                };
                let reports =
                    visit.check(&[GpuName::Address(address(slot))], Look::by(Reader::User));
                if reports.unwrap()[0]
                    .facts
                    .as_ref()
                    .is_some_and(|facts| facts.rows.as_ref().unwrap().failed)
                {
                    self.condemned
                        .lock()
                        .unwrap()
                        .insert(world.board(slot).number);
                }
            }
            Call::Enable(slot) => {
                let uuid = gate.enable(address(slot)).unwrap().uuid;
                self.condemned
                    .lock()
                    .unwrap()
                    .retain(|&number| uuid != Some(nvgsp::Uuid([number; 16])));
            }
        }
    }

    fn make(&self, next: &Move) {
        let world = self.world;
        let claimant = |slot| self.gate.statuses(&[address(slot)]).remove(0).guest;
        *self.claimants.lock().unwrap() = std::array::from_fn(claimant);
        let is_idle = |slot| world.board(slot).vm.is_none();
        match *next {
            Move::Call(ref call) => self.call(call),
            Move::Killed(ref call, steps) => {
                world.bench().fuse = Some(steps);
                let outcome = catch_unwind(AssertUnwindSafe(|| self.call(call)));
                world.bench().fuse = None;
                if let Err(cause) = outcome.or_else(|cause| cause.downcast::<Killed>().map(drop)) {
                    resume_unwind(cause);
                }
            }
            // An operator's decision and a VM's start have no order, so neither outcome is wrong.
            Move::Together(Call::Enable(_), _) | Move::Together(_, Call::Enable(_)) => {}
            Move::Together(ref one, ref other) => thread::scope(|scope| {
                scope.spawn(|| self.call(one));
                self.call(other);
            }),
            Move::Stop(slot, ailment) if !is_idle(slot) => {
                world.stop_vm_on(slot);
                world.afflict(slot, world.board(slot).ailment.or(ailment));
            }
            Move::Intrude(slot, goes_back) if is_idle(slot) => {
                let driver = world.function(slot).driver();
                world.run_vm_on(slot, 1);
                world.stop_vm_on(slot);
                if let (Some(driver), true) = (driver, goes_back) {
                    world.move_to(slot, &driver);
                }
            }
            Move::Heal(slot) => world.afflict(slot, None),
            Move::Swap(one, other) if is_idle(one) && is_idle(other) => {
                world.bench().boards.swap(one, other);
                [one, other].into_iter().for_each(|slot| world.replug(slot));
            }
            Move::Reboot => world.reboot(),
            Move::Stop(..) | Move::Intrude(..) | Move::Swap(..) => {}
        }
        for (slot, vm) in std::mem::take(&mut *self.granted.lock().unwrap()) {
            assert_eq!(world.function(slot).driver().as_deref(), Some(VFIO));
            world.run_vm_on(slot, 10 * vm + slot as u32);
        }
        for slot in (0..GPUS).filter(|&slot| self.gate.state(slot) == State::Ready) {
            let driver = world.function(slot).driver().unwrap_or_default();
            assert!(!world.board(slot).has_data && [DRIVER, STUB].contains(&&*driver));
        }
    }

    /// Once every fault has ended, a release makes every GPU ready.
    fn recover(&self) {
        for slot in 0..GPUS {
            self.world.stop_vm_on(slot);
            self.world.afflict(slot, None);
            if self.gate.give_back(slot) != State::Ready {
                let status = self.gate.statuses(&[address(slot)]).remove(0);
                let is_condemned = status
                    .reason
                    .as_ref()
                    .is_some_and(|why| Some(why.kind) == Verdict::Replace.kind());
                assert!(is_condemned, "{status:?}");
                self.gate.enable(address(slot)).unwrap();
                assert_eq!(self.gate.give_back(slot), State::Ready);
            }
        }
    }
}

#[test]
fn no_order_hands_out_a_gpu_that_is_dirty_unfit_or_in_use() {
    let cases = std::env::var("PROPTEST_CASES").map_or(60, |cases| cases.parse().unwrap());
    let config = Config {
        cases,
        failure_persistence: None,
        max_shrink_iters: 100,
        ..Config::default()
    };
    let mut runner =
        TestRunner::new_with_rng(config, TestRng::deterministic_rng(RngAlgorithm::ChaCha));
    let (vms, starts) = (AtomicU32::new(1), AtomicU32::new(0));
    let plays = (any::<bool>(), prop::collection::vec(any_move(), 1..40));
    let outcome = runner.run(&plays, |(has_module, moves)| {
        let world = World::new(GPUS as u8, has_module);
        let play = Play {
            world: &world,
            gate: world.gate("wipe = true\nrepair = true"),
            vms: &vms,
            granted: Mutex::default(),
            claimants: Mutex::default(),
            condemned: Mutex::default(),
        };
        moves.iter().for_each(|next| play.make(next));
        play.recover();
        let events = play.gate.history(None).unwrap();
        starts.fetch_add(
            events
                .iter()
                .filter(|event| event.kind == "acquire")
                .count() as u32,
            Ordering::Relaxed,
        );
        Ok(())
    });
    outcome.unwrap();
    assert!(starts.into_inner() > cases, "too few VMs got a GPU");
}
