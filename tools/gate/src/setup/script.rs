// SPDX-License-Identifier: GPL-2.0

//! The hook file that `gspctl setup` installs, and how to tell it from other scripts.

use crate::settings::{HookSettings, OnUnknown};
use nvgsp::System;

const HOOK: &str = include_str!("../../../../packaging/hook");
const HOOK_SETTINGS: &str = include_str!("../../../../packaging/hook-settings");
/// Where the packages and `make install` put the hook.
const PACKAGED: [&str; 2] = ["/usr/share/gspctl/hook", "/usr/local/share/gspctl/hook"];
const MARK: &str = "# \"gspctl setup\" wrote this file, and replaces it. Do not edit it.";
/// The [`fingerprint`] of each earlier release's hook.
const RELEASED: [u64; 2] = [0x03d0_2cdd_05ec_9dd8, 0x249b_a802_192d_8820];

/// What a script in a VM manager's hook folder is.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Script {
    /// The file that `setup` would write now.
    Current,
    /// A file that an earlier `setup` wrote, or a plain copy of the hook.
    Stale,
    /// What `setup --undo` leaves in place of the hook.
    Idle,
    /// A copy of the hook with settings of its own.
    Copy(HookSettings),
    /// A copy of the hook in which someone has changed more than the settings.
    EditedCopy,
    /// Someone's own script that runs gspctl's hook.
    Wrapper,
    Foreign,
}

/// Returns the text of the hook file. The file only loads the package's hook, so an upgrade of the
/// package upgrades the hook. A link would not do, since AppArmor would refuse to run its target.
pub fn text(system: &System) -> String {
    if !PACKAGED.iter().any(|path| system.path(path).exists()) {
        return format!("#!/bin/sh\n{MARK}\n{HOOK}");
    }
    let paths = PACKAGED.join(" ");
    format!("#!/bin/sh\n{MARK}\nfor hook in {paths}; do\n\t[ ! -e $hook ] || . $hook\ndone\n")
}

/// Returns the text of a hook file that does nothing.
pub fn idle() -> String {
    format!("#!/bin/sh\n{MARK}\n")
}

/// Returns the key and the value, if `line` is one of a copy's settings or an attempt at one.
fn setting(line: &str) -> Option<(String, String)> {
    let (key, value) = line.split_once('=')?;
    let (key, value) = (
        key.trim().to_lowercase(),
        value.split('#').next()?.to_lowercase(),
    );
    let value = value.trim().trim_matches(['"', '\'']).to_owned();
    let is_word = value.chars().all(char::is_alphanumeric);
    (["unknown", "strict", "vm", "wipe"].contains(&&*key) && is_word).then_some((key, value))
}

/// Returns the FNV-1a hash of a script's commands, which leaves out its comments and settings.
fn fingerprint(text: &str) -> u64 {
    let lines = text.lines().map(str::trim);
    let commands = lines.filter(|line| !line.starts_with('#') && setting(line).is_none());
    let mix = |hash: u64, byte: u8| (hash ^ u64::from(byte)).wrapping_mul(0x100_0000_01b3);
    commands
        .flat_map(str::bytes)
        .fold(0xcbf2_9ce4_8422_2325, mix)
}

fn settings(text: &str) -> HookSettings {
    let mut found = HookSettings::default();
    for (key, value) in text.lines().filter_map(setting) {
        let is_on = !["", "0", "n", "no", "false", "off"].contains(&&*value);
        match &*key {
            "unknown" if value == "warn" => found.unknown = Some(OnUnknown::Warn),
            "unknown" => found.unknown = Some(OnUnknown::Refuse),
            "strict" => found.strict = is_on,
            "vm" => found.vm = is_on,
            _ => found.wipe = is_on,
        }
    }
    found
}

pub fn classify(system: &System, script: &str) -> Script {
    let (print, own) = (
        fingerprint(script),
        fingerprint(&format!("{HOOK_SETTINGS}{HOOK}")),
    );
    let mut commands = script
        .lines()
        .filter(|line| !line.trim_start().starts_with('#'));
    let runs_hook = |line: &str| {
        ["snippets/nvgsp", "share/gspctl/hook"]
            .iter()
            .any(|name| line.contains(name))
    };
    if script == text(system) {
        Script::Current
    } else if script == idle() {
        Script::Idle
    } else if script.contains(MARK) || print == fingerprint(HOOK) {
        Script::Stale
    } else if print == own || RELEASED.contains(&print) {
        Script::Copy(settings(script))
    } else if script.contains("gspctl") && script.contains("-hook\" ")
        || script.contains("gspctl libvirt-hook")
    {
        Script::EditedCopy
    } else if commands.any(runs_hook) {
        Script::Wrapper
    } else {
        Script::Foreign
    }
}
