// SPDX-License-Identifier: GPL-2.0

//! Decides what `check --repair` has to do to a GPU whose verdict is `reset`.

use crate::facts::{Facts, ECC_MODE};
use crate::record::Record;
use crate::report::{Check, Outcome};
use nvgsp::RecoveryAction;

/// Returns the ECC mode to store before a reset. A pending change that nobody asked for is taken
/// back. A change that is in force is undone only if the operator has accepted the other mode.
pub fn mode_to_restore(facts: &Facts, record: &Record) -> Option<bool> {
    let (intended, is_accepted) = record.intended(ECC_MODE)?;
    let (wanted, stored) = (intended == "on", *facts.ecc_stored.as_ref().ok()?);
    let in_force = facts.ecc.as_ref().is_ok_and(|ecc| ecc.active == wanted);
    (stored != wanted && (is_accepted || in_force)).then_some(wanted)
}

/// Returns the names of the checks that call for a reset. A request to reboot the host is left out,
/// since no reset can satisfy it.
pub fn causes(checks: &[Check]) -> Vec<&'static str> {
    let helps = |check: &&Check| {
        check.finding.outcome == Outcome::Reset
            && check.finding.value != RecoveryAction::Reboot.name()
    };
    checks.iter().filter(helps).map(|c| c.name).collect()
}
