// SPDX-License-Identifier: GPL-2.0

//! Facts in, findings out: whether a GPU is fit for its next guest.

#![forbid(unsafe_code)]

mod absence;
mod assessment;
pub mod catalogue;
mod changes;
mod examination;
pub mod facts;
mod look;
mod record;
mod repair;
mod report;
mod rules;
mod store;
#[cfg(test)]
mod tests;
pub mod time;

pub use absence::expected;
pub use examination::{examine, examine_all};
pub use look::{Look, Reader};
pub use report::{host_verdict, Check, Outcome, Report, Verdict};
pub use store::intend_ecc_mode;
