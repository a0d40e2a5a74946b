// SPDX-License-Identifier: GPL-2.0

//! Adapts a remedy to a GPU that only the helper VM can reach.

/// The commands that `--vm` serves.
const SERVED: [&str; 7] = [
    "check",
    "info",
    "inventory",
    "ecc",
    "memory",
    "wipe",
    "report",
];

/// Returns `remedy` with `--vm` in each command that needs that flag. Commands stand in backticks.
pub fn for_helper_vm(remedy: &str) -> String {
    let adapt = |piece: &str| match piece.strip_prefix("gspctl ") {
        Some(rest) if SERVED.contains(&rest.split(' ').next().unwrap_or_default()) => {
            format!("gspctl --vm {rest}")
        }
        _ => piece.into(),
    };
    remedy.split('`').map(adapt).collect::<Vec<_>>().join("`")
}
