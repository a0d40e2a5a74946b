// SPDX-License-Identifier: GPL-2.0

//! Tests of `bind` and `unbind` on a fake host.

mod lending;
mod moving;
mod owning;

use super::*;
use nvgsp::Gpu;
use nvgsp_host::fake::{device, Machine, AUDIO, GPU};
use nvgsp_host::permanent::PARAMETER;
use std::{fs, ops::Deref};

struct Fake {
    machine: Machine,
    gpu: Gpu,
}

impl Deref for Fake {
    type Target = Machine;

    fn deref(&self) -> &Machine {
        &self.machine
    }
}

impl Fake {
    fn new(driver: Option<&str>) -> Self {
        let machine = Machine::new();
        let fake = Self {
            gpu: machine.gpu(GPU, driver),
            machine,
        };
        driver.inspect(|driver| fake.load(driver));
        fake
    }

    fn set(&self, attribute: &str, value: &str) {
        self.machine.set(GPU, attribute, value);
    }

    fn at(&self, address: &str) -> Target<'_> {
        Target {
            selector: Address::parse(address).map(Selector::Address),
            ..Target::new(&self.machine.system)
        }
    }

    fn bind(&self, force: bool) -> Option<Kind> {
        let args = Bind {
            force,
            ..Bind::default()
        };
        bind(self.at(GPU), &self.machine, &args)
            .err()
            .map(|f| f.kind)
    }

    fn unbind(&self) -> Option<Kind> {
        let result = unbind(self.at(GPU), &self.machine, &Unbind::default());
        result.err().map(|failure| failure.kind)
    }

    #[track_caller]
    fn assert_at(&self, address: &str, driver: Option<&str>, driver_override: &str) {
        let expected = (driver.map(String::from), driver_override.into());
        assert_eq!(self.binding(address), expected, "{address}");
    }

    #[track_caller]
    fn assert_held(&self, driver: Option<&str>, driver_override: &str) {
        self.assert_at(GPU, driver, driver_override);
    }
}

#[track_caller]
fn assert_refused(result: Result<Output>, kind: Kind, text: &str) -> Failure {
    let failure = result.err().expect("it should have failed");
    let as_expected = failure.kind == kind && failure.message.contains(text);
    assert!(as_expected && failure.hint.is_some(), "{failure:?}");
    failure
}
