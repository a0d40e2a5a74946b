// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Wiping a GPU that nvgsp holds.

use crate::failure::{Failure, Kind, Result};
use nvgsp::{Gpu, State, Wipe, WipeResult};
use std::io::ErrorKind;

/// The exit code of a result, unless that is 0.
pub fn kind(wipe: &Wipe) -> Option<Kind> {
    match wipe.result {
        WipeResult::Cleared => None,
        WipeResult::NotCleared => Some(Kind::NotCleared),
        _ => Some(Kind::Unhealthy),
    }
}

/// The reset that the kernel tries first. With `--vm` that is still the host's.
pub fn method(gpu: &Gpu) -> Option<String> {
    let methods = gpu.read("reset_method").ok()?;
    methods.split_whitespace().next().map(String::from)
}

/// The result and its grounds, on one line.
pub fn summary(wipe: &Wipe) -> String {
    let Wipe { markers, .. } = wipe;
    let ranges = wipe.ranges.iter();
    let ranges = ranges.map(|range| format!("{:#x}-{:#x}", range.start(), range.end()));
    let grounds = match wipe.result {
        WipeResult::Cleared => format!("all {markers} markers read zero after the reset"),
        WipeResult::NotCleared => format!(
            "{} of {markers} markers have survived the reset, in {}",
            wipe.survived,
            ranges.collect::<Vec<_>>().join(", ")
        ),
        _ => wipe.cause.clone().unwrap_or_default(),
    };
    format!("{}: {grounds}", wipe.result)
}

/// Has the driver wipe the GPU, and returns what the driver found.
pub fn run(gpu: &Gpu) -> Result<Wipe> {
    let failure = || gpu.remote().and_then(|guest| guest.failure(gpu.address()));
    if let Err(error) = gpu.last_wipe() {
        let too_old = error.kind() == ErrorKind::NotFound && gpu.state().is_ok();
        return Ok(Wipe::unknown(failure().unwrap_or(match too_old {
            true => "the loaded nvgsp is too old to wipe".into(),
            false => format!("nvgsp does not answer for it: {error}"),
        })));
    }
    let written = gpu.write("nvgsp/wipe", "1");
    let denied = [ErrorKind::PermissionDenied, ErrorKind::ReadOnlyFilesystem];
    if let Some(error) = written
        .as_ref()
        .err()
        .filter(|e| denied.contains(&e.kind()))
    {
        return Err(Failure::io("write", &gpu.path("nvgsp/wipe"), error));
    }
    let gone = |_| Wipe::unknown(failure().unwrap_or("the GPU has gone meanwhile".into()));
    let mut wipe = gpu.last_wipe().unwrap_or_else(gone);
    // The file may tell of another's wipe, so the write has to agree.
    match (wipe.result, written) {
        (WipeResult::Cleared | WipeResult::None, Err(error)) => {
            wipe = Wipe::unknown(format!("the wipe failed: {error}"));
        }
        (WipeResult::None, _) => wipe = Wipe::unknown("the GPU was bound anew meanwhile"),
        _ => {}
    }
    if let Some(why) = gpu.last_reset().ok().and_then(|reset| reset.reason()) {
        wipe = Wipe::unknown(format!("the GPU was not reset: {why}"));
    }
    if let (Ok(State::Failed | State::Gone), Some(cause)) = (gpu.state(), &mut wipe.cause) {
        cause.extend(gpu.last_error().map(|error| format!(": {error}")));
    }
    Ok(wipe)
}
