// SPDX-License-Identifier: GPL-2.0

//! The facts of a healthy GPU, for the tests of this crate and of the gate.

use crate::facts::{Epoch, Facts, Past, Span};
use nvgsp::nvlink::{Link, LinkState};
use nvgsp::{ecc, mig, RecoveryAction};

/// Returns the facts of a healthy GPU that has every feature.
pub fn healthy() -> Facts {
    let span = |most| Span {
        link: most,
        gpu: most,
        port: Some(most),
    };
    let mut status = ecc::Status::default();
    status.active = true;
    let link = |id| {
        let mut link = Link::default();
        (link.id, link.state, link.connected) = (id, LinkState::ACTIVE, true);
        link
    };
    Facts {
        reset_required: Ok(false),
        drain_and_reset: Ok(false),
        rows: Ok(Default::default()),
        spare_rows: Ok(Default::default()),
        pages: Ok(Default::default()),
        ecc_stored: Ok(true),
        ecc: Ok(status),
        volatile: Ok(Default::default()),
        aggregate: Ok(Default::default()),
        mig: Ok(mig::Mode::Off),
        vbios: Ok("1".into()),
        inforom: Ok("1".into()),
        lanes: Ok(span(16)),
        generation: Ok(span(5)),
        pcie_errors: Ok(vec![("correctable", 0), ("fatal", 0)]),
        nvlinks: Ok((0..4).map(link).collect()),
        nvlink_errors: Ok(vec![("replays", 0)]),
        nvlink_fatal: Ok(Vec::new()),
        chip_id: 0x180,
        throttle: Ok(Default::default()),
        past: Past {
            recovery_action: Ok(RecoveryAction::None),
            xids: Ok(Vec::new()),
            uncorrected: Ok(0),
            uncorrected_baseline: None,
            unread: None,
            bad_vram: Ok(false),
            crashes: Ok(Vec::new()),
            recoveries: Ok(0),
            last_error: None,
            not_reset: None,
            epoch: Epoch {
                boot: Some("a".into()),
                history: 1,
                resets: 1,
            },
        },
    }
}
