// SPDX-License-Identifier: GPL-2.0

//! The hooks' wipes. A mark counts whatever the hook's setting is, since guests may differ in that.

use super::gate::{refusal, Gate};
use nvgsp::{Address, Wipe};
use nvgsp_host::dirty::{self, Card};
use nvgsp_host::failure::{Failure, Kind, Result};
use nvgsp_host::wipe;

/// A guest's card, and the wipe that it has just had, if any.
pub struct Wiped {
    card: Card,
    wipe: Option<Wipe>,
}

impl Wiped {
    /// For a card that could not be reached.
    pub fn not(gate: Gate<'_>, address: Address, why: &Failure) -> Self {
        Self {
            card: Card::at(gate.system, address),
            wipe: Some(Wipe::unknown(&why.message)),
        }
    }
}

/// Wipes a card that is dirty, or whose guest has just stopped.
pub fn wipe_if_due(gate: Gate<'_>, address: Address) -> Wiped {
    let (system, card) = (gate.system, Card::at(gate.system, address));
    let after_guest = gate.policy.wipe && !gate.starting;
    // The guest may have started before wipes were turned on, and this one may fail.
    if let Some(Err(failure)) = after_guest.then(|| dirty::mark(system, card)) {
        gate.log(libc::LOG_ERR, &failure.message);
    }
    if !after_guest && dirty::is_marked(system, card).is_ok_and(|marked| !marked) {
        return Wiped { card, wipe: None };
    }
    let wipe = match system.gpu(address).filter(nvgsp::Gpu::is_bound) {
        Some(gpu) => wipe::wipe(system, &gpu).unwrap_or_else(|why| Wipe::unknown(why.message)),
        None => Wipe::unknown("nvgsp does not hold it"),
    };
    let priority = wipe::kind(&wipe).map_or(libc::LOG_INFO, |_| libc::LOG_ERR);
    let summary = wipe::summary(&wipe);
    gate.log(priority, &format!("wipe of {address}: {summary}"));
    let wipe = Some(wipe);
    Wiped { card, wipe }
}

/// Refuses a guest that would get a card which is still dirty.
pub fn require_clean(gate: Gate<'_>, cards: &[Wiped]) -> Result<()> {
    for Wiped { card, wipe } in cards.iter().filter(|_| gate.starting) {
        if dirty::is_marked(gate.system, *card).map_err(refusal)? {
            let (address, vm) = (card.address, if gate.vm { "--vm " } else { "" });
            let why = wipe.as_ref().map(wipe::summary);
            let message = format!(
                "refused, as {address} may hold another guest's data: {}",
                why.unwrap_or("it has just been handed to one".into())
            );
            let kind = wipe.as_ref().and_then(wipe::kind);
            return Err(
                Failure::new(kind.unwrap_or(Kind::Unhealthy), message).hint(format!(
                    "`gspctl {vm}--gpu {address} wipe` tries again, and with --forget lets it go as it is"
                )),
            );
        }
    }
    Ok(())
}

/// Marks the cards of a guest that is about to start, since its stop may never be seen.
pub fn hand_out(gate: Gate<'_>, cards: &[Wiped]) -> Result<()> {
    let mut due = cards.iter().filter(|_| gate.starting && gate.policy.wipe);
    due.try_for_each(|wiped| dirty::mark(gate.system, wiped.card).map_err(refusal))
}
