// SPDX-License-Identifier: GPL-2.0

//! Tests the problems that running firmware reports: Xids, and the recovery action that it asks
//! for.

use crate::card::{gets, Card, PATIENT};
use anyhow::{ensure, Result};
use vm::{wait_for, Guest, Suite};

pub fn register(suite: &mut Suite) {
    suite.debug("reports::xids", xids);
    suite.debug("reports::recovery_action", recovery_action);
}

fn xids(guest: &Guest) -> Result<()> {
    let card = Card::start(guest, "tu102", PATIENT)?;
    let total = |count: u32| {
        wait_for("the Xids", || {
            Ok(card.read("xid_count")? == count.to_string())
        })
    };
    card.inject("xid-flood=300")?;
    card.await_line(&card.xid(64))?;
    total(301)?;
    assert_eq!(card.xids()?, [(64, (1, 1)), (95, (300, 300))].into());
    ensure!((1..100).contains(&card.count_lines(&card.xid(95))?));

    // A flood of unknown Xid numbers must not crowd out a known one, 48.
    for number in (1000..1040).chain([48]) {
        card.inject(&format!("xid-of={number}"))?;
    }
    total(342)?;
    let counts = card.xids()?;
    assert_eq!(
        (counts[&48].0, counts[&1031].0, counts[&u32::MAX].0),
        (1, 1, 8)
    );

    // A GSP core that pauses, with no sign of a crash, must not be reset.
    card.inject("core-away=2500")?;
    gets(&card.open()?, "OK")?;
    card.is_unharmed()?;

    guest.sh(card.recover_line())?;
    assert_eq!(card.xids()?[&95], (300, 0));
    Ok(())
}

fn recovery_action(guest: &Guest) -> Result<()> {
    let card = Card::start(guest, "gh100", PATIENT)?;
    let _listener = card.listen("NVGSP_RECOVERY_ACTION")?;
    let becomes = |action: &str| wait_for(action, || Ok(card.read("recovery_action")? == action));
    assert_eq!(card.read("recovery_action")?, "none");
    card.inject("recovery-event")?;
    card.await_line("ignoring recovery event 3")?;

    // Each new action is more severe than the earlier ones, and replaces them until it is
    // withdrawn.
    let steps = [
        ("drain-peers", "drain-peers"),
        ("needs-drain", "drain-and-reset"),
        ("needs-reset", "reset"),
        ("needs-reset=0", "drain-and-reset"),
        ("needs-reboot", "reboot"),
    ];
    for (fault, action) in steps {
        card.inject(fault)?;
        becomes(action)?;
        // Wait for each uevent, since the driver announces changes that come together as one.
        wait_for("the uevent", || {
            Ok(card
                .uevents(action)?
                .last()
                .is_some_and(|last| last == action))
        })?;
    }
    assert_eq!(card.uevents("reboot")?, steps.map(|(_, action)| action));
    card.is_unharmed()?;

    // The requested actions survive an unload. Only the request for a reboot survives a reset.
    card.inject("needs-reboot=0")?;
    becomes("drain-and-reset")?;
    card.unbind()?;
    card.bind()?;
    assert_eq!(card.read("recovery_action")?, "drain-and-reset");
    card.inject("needs-reboot")?;
    becomes("reboot")?;
    guest.sh(card.recover_line())?;
    assert_eq!(card.read("recovery_action")?, "reboot");
    card.inject("needs-reboot=0")?;
    becomes("none")
}
