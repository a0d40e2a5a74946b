// SPDX-License-Identifier: GPL-2.0

//! Facts in, findings out: whether a GPU is fit for its next guest.

#![forbid(unsafe_code)]

pub mod catalogue;
mod examination;
pub mod facts;
mod history;
mod report;
mod rules;
#[cfg(test)]
mod tests;
pub mod time;

pub use examination::Examination;
pub use history::Reader;
pub use report::{Check, Outcome, Report, Verdict};
