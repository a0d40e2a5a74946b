// SPDX-License-Identifier: GPL-2.0

//! The scenarios, in one file for each topic. Each file has a `pub fn register(&mut Suite)`.

use crate::suite::Suite;

mod harness;

pub fn register(suite: &mut Suite) {
    suite.topic("harness", harness::register);
}
