// SPDX-License-Identifier: GPL-2.0

//! A GPU's state and last error.

use nvgsp::{Gpu, ResetOutcome};
use nvgsp_host::state;
use serde_json::{json, Value};

pub fn read(gpu: &Gpu) -> Value {
    json!({
        "address": gpu.address().to_string(),
        "state": state::name(gpu),
        "last_error": gpu.last_error(),
        "recoveries": gpu.recoveries().ok(),
        "resets": gpu.resets().ok(),
        "last_reset": gpu.last_reset().ok().map(ResetOutcome::name),
        "last_reset_method": gpu.last_reset_method().ok(),
        "crashes": gpu.crashes().ok(),
        "dump_pending": gpu.pending_dump().is_some(),
    })
}
