// SPDX-License-Identifier: GPL-2.0

//! Checks of the gate: its settings, its ledger, and whether every VM passes through it.

use super::finding::{fail, warn, Finding};
use nvgsp_gate::setup::{Script, Survey};
use nvgsp_gate::{settings, Gate};
use nvgsp_host::failure::Kind;

const SETUP: &str = "run `gspctl setup`";

pub fn checks(gate: &Gate<'_>) -> Vec<(&'static str, Finding)> {
    let hooks = hooks(gate).into_iter().map(|finding| ("hook", finding));
    [("settings", settings(gate)), ("ledger", ledger(gate))]
        .into_iter()
        .chain(hooks)
        .collect()
}

fn settings(gate: &Gate<'_>) -> Finding {
    let (settings, path) = (&gate.settings, settings::PATH);
    let absent = gate
        .managed()
        .into_iter()
        .find(|&gpu| gate.system.gpu(gpu).is_none());
    match (&settings.error, absent) {
        (Some(why), _) => fail(why, "fix that line; until then no VM gets a managed GPU"),
        _ if !settings.from_file => {
            Finding::Ok(format!("there is no {path}, so the defaults apply"))
        }
        (_, Some(gpu)) => warn(
            format!("the gate manages {gpu}, but no GPU is there"),
            format!("if the GPU has moved, correct `gpus` in {path}"),
        ),
        _ if settings.log_only => warn(
            "log_only is set, so the gate refuses no VM",
            format!("set log_only = false in {path}, and {SETUP}"),
        ),
        _ if !settings.wipe => warn(
            "wipe is not set, so one VM's data may reach the next VM",
            format!("set wipe = true in {path}"),
        ),
        _ => Finding::Ok(format!("{path} is valid")),
    }
}

fn ledger(gate: &Gate<'_>) -> Finding {
    match gate.check_ledger() {
        Ok(None) => Finding::Ok("it can be read".into()),
        Ok(Some(loss)) => warn(
            loss,
            "move that file elsewhere once `gspctl check --accept` has covered every GPU",
        ),
        Err(why) if why.kind == Kind::Permission => {
            warn("this user cannot read it", "run gspctl as root")
        }
        Err(why) => fail(
            why.message,
            why.hint
                .unwrap_or("fix that; until then no VM gets a managed GPU".into()),
        ),
    }
}

/// Returns a finding for each outdated hook, and for each VM that can get a GPU without the hook.
fn hooks(gate: &Gate<'_>) -> Vec<Finding> {
    let (survey, mut findings) = (Survey::take(gate.system), Vec::new());
    for hook in &survey.hooks {
        let remedy = match hook.script {
            Script::Copy(_) | Script::Stale => "`gspctl setup` replaces it, and keeps its settings",
            Script::EditedCopy => "`gspctl setup` says how to replace it",
            _ => continue,
        };
        findings.push(warn(
            format!("{} is an outdated copy of the hook", hook.path),
            remedy,
        ));
    }
    let vms = survey.vms_with_gpus(gate);
    for vm in vms.iter().filter(|vm| !survey.is_gated(vm)) {
        let (manager, name) = (vm.manager.name(), &vm.name);
        let detail = match &vm.functions {
            Ok(_) => {
                format!("the {manager} VM {name} can get a managed GPU, and does not run the hook")
            }
            Err(why) => format!(
                "the {manager} VM {name} does not run the hook, and may get a GPU: {}",
                why.message
            ),
        };
        // Without a settings file, the operator has not asked for the gate yet.
        findings.push(if gate.settings.from_file {
            fail(detail, SETUP)
        } else {
            warn(detail, SETUP)
        });
    }
    if findings.is_empty() && !survey.managers.is_empty() {
        let count = vms.len();
        findings.push(Finding::Ok(format!(
            "every VM that can get a managed GPU runs the hook ({count} found)"
        )));
    }
    findings
}
