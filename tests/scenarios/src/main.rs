// SPDX-License-Identifier: GPL-2.0

//! The scenarios of `make test`: tests that drive a QEMU guest with GPU models. Each topic has a
//! module with a `pub fn register(&mut Suite)`.

mod abi;
mod arm64;
mod boards;
mod boot;
mod bpf;
mod card;
mod check;
mod compat;
mod corpus;
mod costs;
mod crash;
mod faults;
mod fwctl;
mod fwtest;
mod gate;
mod gspctl;
mod handover;
mod harness;
mod module;
mod monitor;
mod nvml;
mod openstack;
mod other_drivers;
mod remote;
mod settings;
mod trial;
mod wipe;

use std::process::ExitCode;
use vm::Suite;

fn main() -> ExitCode {
    vm::runner::main(register)
}

fn register(suite: &mut Suite) {
    suite.topic("bpf", bpf::register);
    suite.topic("harness", harness::register);
    suite.topic("boot", boot::register);
    suite.topic("corpus", corpus::register);
    suite.topic("costs", costs::register);
    suite.topic("module", module::register);
    suite.topic("fwctl", fwctl::register);
    suite.topic("settings", settings::register);
    suite.topic("monitor", monitor::register);
    suite.topic("faults", faults::register);
    suite.topic("other_drivers", other_drivers::register);
    suite.topic("gspctl", gspctl::register);
    suite.topic("abi", abi::register);
    suite.topic("arm64", arm64::register);
    suite.topic("boards", boards::register);
    suite.topic("check", check::register);
    suite.topic("compat", compat::register);
    suite.topic("crash", crash::register);
    suite.topic("gate", gate::register);
    suite.topic("handover", handover::register);
    suite.topic("nvml", nvml::register);
    suite.topic("openstack", openstack::register);
    suite.topic("trial", trial::register);
    suite.topic("vm", remote::register);
    suite.topic("wipe", wipe::register);
}
