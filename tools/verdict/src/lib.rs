// SPDX-License-Identifier: GPL-2.0

//! Decides whether a GPU is fit for its next VM. The facts about a GPU and the GPU's record go in,
//! and findings come out. This crate stores nothing and changes nothing on a GPU.

#![forbid(unsafe_code)]

mod assessment;
pub mod catalogue;
mod changes;
pub mod facts;
#[doc(hidden)]
pub mod fake;
mod look;
mod record;
pub mod repair;
mod report;
mod rules;
#[cfg(test)]
mod tests;
pub mod time;

pub use assessment::{assess, assess_asleep};
pub use look::{Look, Reader};
pub use record::Record;
pub use report::{host_verdict, verdict_of, Check, Finding, Outcome, Report, Verdict};
pub use rules::recovery_action;
