// SPDX-License-Identifier: GPL-2.0

//! GPUs that have left the host, moved, or given their slot to another GPU.

use crate::ledger::{self, entry::Key};
use crate::{Gate, Settings, Visit};
use nvgsp::{GpuName, Uuid};
use nvgsp_host::{fake::Machine, permanent};
use nvgsp_verdict::{Report, Verdict};

const OLD: &str = "0000:01:00.0";
const NEW: &str = "0000:02:00.0";
const UUID: Uuid = Uuid([7; 16]);

/// A machine that has checked a board at `OLD`.
fn remembering() -> Machine {
    let machine = Machine::new();
    ledger::update(&machine.system, |book| {
        let record = &mut book.entry(Key::Gpu(UUID)).record;
        record.place(OLD.into(), Some("H100".into()))
    })
    .unwrap();
    machine
}

fn hold(machine: &Machine, address: &str, uuid: Uuid) {
    machine.gpu(address, Some("nvgsp"));
    machine.set(address, "nvgsp/uuid", &uuid.to_string());
}

fn covered(machine: &Machine) -> Vec<String> {
    let names = Visit::on_host(&Gate::new(&machine.system, Settings::default())).expected();
    names.iter().map(GpuName::to_string).collect()
}

fn check(machine: &Machine, name: GpuName, accept: bool) -> Report {
    Gate::new(&machine.system, Settings::default()).check(name, accept)
}

#[test]
fn a_board_that_has_moved_or_gone_to_another_driver_is_not_missed() {
    let machine = remembering();
    assert_eq!(covered(&machine), [OLD]);
    hold(&machine, NEW, UUID);
    assert_eq!(covered(&machine), [NEW]);

    let machine = remembering();
    machine.gpu(OLD, Some("nouveau"));
    assert!(covered(&machine).is_empty());
    machine.file(&format!("/sys/bus/pci/devices/{OLD}/config"), [0xff; 4]);
    assert_eq!(covered(&machine), [OLD]);
    let report = check(&machine, GpuName::parse(OLD).unwrap(), true);
    assert_eq!(report.verdict, Some(Verdict::Unknown));
}

#[test]
fn another_board_in_its_place_does_not_stand_for_it() {
    let (machine, name) = (remembering(), GpuName::Uuid(UUID));
    hold(&machine, OLD, Uuid([8; 16]));
    assert_eq!(covered(&machine), [OLD, &UUID.to_string()]);
    let report = check(&machine, name, false);
    assert_eq!(report.heading(), format!("{UUID} (H100): unknown"));
    let report = check(&machine, name, true);
    assert_eq!(report.verdict, Some(Verdict::Ok));
    assert_eq!(covered(&machine), [OLD]);
}

#[test]
fn a_permanent_gpu_is_not_accepted_away() {
    let machine = remembering();
    machine.file(permanent::PARAMETER, OLD);
    let report = check(&machine, GpuName::parse(OLD).unwrap(), true);
    assert_eq!(report.verdict, Some(Verdict::Unknown));
    assert!(report.findings().concat().contains("unbind --permanent"));
}
