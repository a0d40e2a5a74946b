// SPDX-License-Identifier: GPL-2.0

//! What a VM asks of the gate, and what the gate answers.

use crate::claims::Manager;
use crate::custody::Destination;
use crate::status::Status;
use nvgsp::Address;
use nvgsp_host::failure::{Failure, Kind, Result};

pub struct Request<'a> {
    pub guest: &'a str,
    pub manager: &'a dyn Manager,
    /// For each device that the VM needs, the alternatives in order of preference. An alternative
    /// is a list of PCI functions, which need not be GPUs.
    pub devices: Vec<Vec<Vec<Address>>>,
    pub destination: Destination,
}

/// The gate's answer to a [`Request`].
#[derive(Debug)]
pub struct Acquisition {
    /// The GPUs that the VM gets, or else the GPUs that were considered, as the gate found them.
    pub gpus: Vec<Status>,
    /// Why the VM must not start. In log-only mode, why the gate would have refused the VM.
    pub refusal: Option<Failure>,
    pub granted: bool,
}

/// Joins the reasons why these GPUs are not ready. The worst reason gives the exit code.
pub fn join_refusals(gpus: &[Status]) -> Option<Failure> {
    let refusals: Vec<_> = gpus.iter().filter_map(Status::refusal).collect();
    let lines: Vec<_> = refusals.iter().map(|why| why.message.as_str()).collect();
    Some(Failure {
        message: lines.join("\n"),
        ..refusals.iter().max_by_key(|why| why.kind)?.clone()
    })
}

/// Fails for a name that the ledger and the log could not show as it is.
pub(crate) fn check_text(what: &str, text: &str) -> Result<()> {
    if text.trim().is_empty() || text.len() > 1000 {
        let message = format!("{what} must have between 1 and 1000 bytes");
        return Err(Failure::new(Kind::Usage, message));
    }
    Ok(())
}
