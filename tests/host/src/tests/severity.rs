// SPDX-License-Identifier: GPL-2.0

//! The driver and gspctl must agree on which Xids need a reset.

use crate::gsp::diag::severity;
use nvgsp_verdict::catalogue;

#[test]
fn the_driver_and_the_catalogue_agree_on_every_xid() {
    for text in ["", "NETIR_LINK_EVT Fatal XC0", "RLW_REMAP Nonfatal XC0"] {
        for xid in 0..1000 {
            let in_driver = severity::needs_reset(xid, text.as_bytes());
            assert_eq!(in_driver, catalogue::needs_reset(xid, text), "{xid} {text}");
            let of_a_link = severity::is_nvlink_failure(xid);
            assert_eq!(of_a_link, catalogue::is_nvlink_failure(xid), "{xid}");
        }
    }
}
