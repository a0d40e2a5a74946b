// SPDX-License-Identifier: GPL-2.0

//! Plans what `gspctl setup` has to change so that the host's VM manager calls the gate. A plan holds
//! only the steps that are still to be done, so the command can be run again.

mod script;
mod step;
mod survey;

pub use script::Script;
pub use step::Step;
pub use survey::{HookFile, Survey, Vm, VmManager};

use crate::proxmox::reservations::{self, GATE};
use crate::settings::{self, HookSettings, OnUnknown, Settings};
use crate::{ledger, Gate};
use nvgsp::System;
use nvgsp_host::failure::{Failure, Kind, Result};
use nvgsp_host::{input, permanent};
use survey::{storages, volume_path, LIBVIRT_HOOKS};

const VOLUME: &str = "local:snippets/nvgsp";
const UNITS: &str = "/etc/systemd/system";
const WANTED: &str = "/etc/systemd/system/multi-user.target.wants";
/// The places in which the hook finds gspctl, whatever the VM manager's `PATH` is.
const PROGRAMS: [&str; 3] = ["/usr/bin/gspctl", "/usr/local/bin/gspctl", "/bin/gspctl"];

const FIRST_SETTINGS: &str = r#"# The settings of gspctl's gate. After a change, run "gspctl setup" again.

# The GPUs that the gate manages: "all", or a list such as ["0000:01:00.0"].
gpus = "all"

# Whether the gate refuses no VM, and only logs what it would have refused.
log_only = true

# Whether a GPU is wiped before its next VM.
wipe = true
"#;

#[derive(Debug, Default)]
pub struct Plan {
    pub managers: Vec<VmManager>,
    pub steps: Vec<Step>,
    /// What is left for the operator to do or to know.
    pub notes: Vec<String>,
    /// Some VM can still get a managed GPU without the hook once the steps are done.
    pub is_incomplete: bool,
}

fn has_systemd(system: &System) -> bool {
    system.path("/run/systemd/system").exists()
}

/// Returns the name, the purpose and the text of each systemd unit that keeps the GPUs reserved.
fn units(program: &str) -> [(&'static str, &'static str, String); 2] {
    let service = format!(
        "[Unit]\nDescription=Reserve the GPUs of gspctl's gate in Proxmox\n\
         Before=pve-guests.service pvedaemon.service\nStartLimitIntervalSec=0\n\n\
         [Service]\nType=oneshot\nExecStart={program} proxmox-reserve\n"
    );
    let watch = format!(
        "[Unit]\nDescription=Watch the PCI reservations of Proxmox\n\n[Path]\nPathChanged={}\n",
        reservations::FILE
    );
    [
        (
            "gspctl-reserve.service",
            "a unit that reserves the GPUs again after a boot",
            service,
        ),
        (
            "gspctl-reserve.path",
            "a unit that does the same after a start has failed",
            watch,
        ),
    ]
}

/// Sets a key in the text of a settings file, and keeps every other line.
fn set_key(text: &mut String, key: &str, value: &str) {
    let is_key = |line: &str| line.split('=').next().is_some_and(|own| own.trim() == key);
    let mut lines: Vec<_> = text.lines().map(String::from).collect();
    match lines.iter_mut().find(|line| is_key(line)) {
        Some(line) => *line = format!("{key} = {value}"),
        None => lines.push(format!("{key} = {value}")),
    }
    *text = lines.join("\n") + "\n";
}

/// Returns the text of a first settings file that behaves as these `copies` of the hook did.
fn inherited(system: &System, copies: &[HookSettings]) -> String {
    let mut text = FIRST_SETTINGS.to_owned();
    set_key(&mut text, "log_only", "false");
    set_key(&mut text, "wipe", "false");
    if copies
        .iter()
        .all(|copy| copy.unknown == Some(OnUnknown::Warn))
    {
        set_key(&mut text, "unknown", "\"warn\"");
    }
    if copies.iter().all(|copy| !copy.vm) {
        let gate = Gate::new(
            system,
            Settings::default().with_hook(HookSettings::default()),
        );
        let gpus: Vec<_> = gate
            .managed()
            .iter()
            .map(|gpu| format!("\"{gpu}\""))
            .collect();
        if !gpus.is_empty() {
            set_key(&mut text, "gpus", &format!("[{}]", gpus.join(", ")));
        }
    } else if permanent::addresses(system).is_empty() {
        set_key(&mut text, "method", "\"vm\"");
    }
    text
}

impl Plan {
    /// Plans the set-up of every VM manager on the host.
    pub fn install(system: &System) -> Result<Self> {
        let program = PROGRAMS.into_iter().find(|path| system.path(path).exists());
        let program = program.ok_or_else(|| {
            Failure::new(
                Kind::Failed,
                "the hook would not find gspctl, which is not installed",
            )
            .hint("install the package gspctl, or copy gspctl to /usr/local/bin")
        })?;
        let survey = Survey::take(system);
        let mut plan = Self {
            managers: survey.managers.clone(),
            ..Self::default()
        };
        let gate = Gate::new(system, plan.write_settings(system, &survey)?);
        for &manager in &survey.managers {
            let is_new = plan.write_hooks(system, &survey, manager);
            match manager {
                VmManager::Libvirt if is_new => plan.restart_libvirt(system),
                VmManager::Libvirt => {}
                VmManager::Proxmox => plan.attach(&gate, &survey, program)?,
            }
        }
        if survey.managers.is_empty() {
            plan.notes.push(
                "Neither Proxmox nor libvirt is installed. Have your VM manager run \
                `gspctl acquire` and `gspctl release`."
                    .into(),
            );
        }
        if gate.settings.log_only {
            plan.notes.push(format!(
                "The gate is in log-only mode, so it refuses no VM. Once `journalctl -t gspctl` \
                 looks right, set log_only = false in {} and run `gspctl setup` again.",
                settings::PATH
            ));
        }
        Ok(plan)
    }

    /// Plans the settings file, with the settings of any copies of the hook. Returns the result.
    fn write_settings(&mut self, system: &System, survey: &Survey) -> Result<Settings> {
        let copy = |hook: &HookFile| match hook.script {
            Script::Copy(settings) => Some(settings),
            _ => None,
        };
        let (copies, old): (Vec<_>, _) = (
            survey.hooks.iter().filter_map(copy).collect(),
            Settings::load(system)?,
        );
        let path = system.path(settings::PATH);
        let mut text = match (old.from_file, copies.is_empty()) {
            (true, _) => input::text(&input::read(&path)?).unwrap_or_default(),
            (false, true) => FIRST_SETTINGS.into(),
            (false, false) => inherited(system, &copies),
        };
        // The file holds for every VM, so it takes the strictest of the copies' settings.
        if copies.iter().any(|copy| copy.wipe) && !old.wipe {
            set_key(&mut text, "wipe", "true");
        }
        if copies.iter().any(|copy| copy.strict) && !old.strict {
            set_key(&mut text, "strict", "true");
        }
        let new = Settings::parse(&text).map_err(|why| input::invalid(&path, why))?;
        if new != old {
            let lines: Vec<_> = text
                .lines()
                .filter(|line| !line.starts_with('#') && line.contains('='))
                .collect();
            let what = lines.join(", ");
            self.steps.push(Step::Write {
                path: settings::PATH.into(),
                text,
                is_script: false,
                what,
            });
        }
        Ok(new)
    }

    /// Plans a manager's hook files. Returns whether the manager gets a file that it did not run.
    fn write_hooks(&mut self, system: &System, survey: &Survey, manager: VmManager) -> bool {
        let usual = match manager {
            VmManager::Libvirt => format!("{LIBVIRT_HOOKS}/qemu.d/nvgsp"),
            VmManager::Proxmox => volume_path(system, VOLUME),
        };
        let mut write = |path: &str, what: &str| {
            let (path, text, what) = (path.into(), script::text(system), what.into());
            self.steps.push(Step::Write {
                path,
                text,
                is_script: true,
                what,
            });
        };
        let hooks: Vec<_> = survey
            .hooks
            .iter()
            .filter(|hook| hook.manager == manager)
            .collect();
        for hook in &hooks {
            match hook.script {
                Script::Copy(_) | Script::Stale => {
                    write(&hook.path, "the current hook, in place of a copy")
                }
                Script::Idle => write(&hook.path, "the hook"),
                Script::Current if !hook.is_executable => {
                    write(&hook.path, "the hook, made executable")
                }
                Script::EditedCopy => self.notes.push(format!(
                    "{} is an old copy of the hook with changes of your own, so it stays. Replace \
                     gspctl's part of it with: /usr/share/gspctl/hook \"$@\" || exit",
                    hook.path
                )),
                _ => {}
            }
        }
        let is_served = manager == VmManager::Libvirt
            && hooks.iter().any(|hook| hook.script != Script::Foreign);
        match survey.hook(&usual).map(|hook| hook.script) {
            _ if is_served => {
                return hooks
                    .iter()
                    .all(|hook| !hook.is_executable || hook.script == Script::Foreign)
            }
            None => write(&usual, "the hook"),
            Some(Script::Foreign) => {
                self.is_incomplete = true;
                self.notes.push(format!(
                    "{usual} is not gspctl's hook. Rename it, and run `gspctl setup` again."
                ));
                return false;
            }
            Some(_) => return false,
        }
        true
    }

    /// libvirt looks for hook files only when its daemon starts. Running VMs outlive the restart.
    fn restart_libvirt(&mut self, system: &System) {
        if !has_systemd(system) {
            return self
                .notes
                .push("Restart libvirt's daemon, so that it finds the hook.".into());
        }
        for unit in ["virtqemud.service", "libvirtd.service"] {
            let folders = ["/etc", "/usr/lib", "/lib"].into_iter();
            if folders
                .map(|top| format!("{top}/systemd/system/{unit}"))
                .any(|path| system.path(&path).is_file())
            {
                self.steps
                    .push(Step::run(&["systemctl", "try-restart", unit]));
            }
        }
    }

    /// Plans the hook for each Proxmox VM that can get a managed GPU, and then the reservations.
    fn attach(&mut self, gate: &Gate<'_>, survey: &Survey, program: &str) -> Result<()> {
        let (system, snippet) = (gate.system, volume_path(gate.system, VOLUME));
        if survey
            .hook(&snippet)
            .is_some_and(|hook| hook.script == Script::Foreign)
        {
            return Ok(());
        }
        let content = storages(system)
            .remove("local")
            .and_then(|mut all| all.remove("content"));
        if let Some(content) = content.filter(|kinds| !kinds.contains("snippets")) {
            self.steps.push(Step::run(&[
                "pvesm",
                "set",
                "local",
                "--content",
                &format!("{content},snippets"),
            ]));
        }
        for vm in survey
            .vms_with_gpus(gate)
            .into_iter()
            .filter(|vm| vm.manager == VmManager::Proxmox)
        {
            match &vm.hookscript {
                None => {
                    self.steps
                        .push(Step::run(&["qm", "set", &vm.name, "--hookscript", VOLUME]))
                }
                Some(path)
                    if *path == snippet
                        || survey
                            .hook(path)
                            .is_some_and(|hook| hook.script != Script::Foreign) => {}
                Some(path) => {
                    self.is_incomplete = true;
                    self.notes.push(format!(
                        "The VM {} has a hookscript of its own, {path}, which stays. Make that \
                         script run: {snippet} \"$@\" || exit",
                        vm.name
                    ));
                }
            }
        }
        for (name, what, text) in units(program) {
            let (path, link) = (format!("{UNITS}/{name}"), format!("{WANTED}/{name}"));
            if std::fs::read_to_string(system.path(&path)).ok().as_ref() != Some(&text) {
                self.steps.push(Step::Write {
                    path: path.clone(),
                    text,
                    is_script: false,
                    what: what.into(),
                });
            }
            if !system.path(&link).is_symlink() {
                self.steps.push(Step::Link {
                    path: link,
                    target: path,
                });
                if has_systemd(system) && name.ends_with(".path") {
                    self.steps.push(Step::run(&["systemctl", "start", name]));
                }
            }
        }
        let mut held = reservations::read(system)?;
        held.retain(|_, held| held.vm == GATE);
        match gate.settings.log_only {
            true if !held.is_empty() => self.steps.push(Step::LiftReservations),
            false if !held.keys().eq(&gate.managed()) => self.steps.push(Step::Reserve),
            _ => {}
        }
        Ok(())
    }

    /// Plans the reverse of [`Plan::install`]. The settings and the ledger stay. With `keep_hooks`
    /// the hooks stay too, and work again once gspctl is installed again.
    pub fn undo(system: &System, keep_hooks: bool) -> Self {
        let survey = Survey::take(system);
        let mut plan = Self {
            managers: survey.managers.clone(),
            ..Self::default()
        };
        if !keep_hooks {
            plan.remove_hooks(&survey);
        }
        plan.remove_units(system);
        if reservations::has_gate_lines(system) {
            plan.steps.push(Step::LiftReservations);
        }
        let slots = ledger::read(system)
            .map(|book| book.slots)
            .unwrap_or_default();
        if slots.values().any(|slot| !slot.homes.is_empty()) {
            plan.steps.push(Step::Unpark);
        }
        plan
    }

    fn remove_hooks(&mut self, survey: &Survey) {
        for hook in survey
            .hooks
            .iter()
            .filter(|hook| hook.script != Script::Foreign)
        {
            if !matches!(hook.script, Script::Current | Script::Stale | Script::Idle) {
                self.notes.push(format!(
                    "{} still calls the gate. `gspctl setup` did not write it, so it stays.",
                    hook.path
                ));
                continue;
            }
            let users = survey
                .vms
                .iter()
                .filter(|vm| vm.hookscript.as_ref() == Some(&hook.path));
            self.steps.extend(
                users.map(|vm| Step::run(&["qm", "set", &vm.name, "--delete", "hookscript"])),
            );
            if hook.script == Script::Idle {
                continue;
            }
            // A snapshot, a script or a VM of another node may name the file, and would fail without it.
            self.steps.push(match hook.manager {
                VmManager::Libvirt => Step::Remove(hook.path.clone()),
                VmManager::Proxmox => Step::Write {
                    path: hook.path.clone(),
                    text: script::idle(),
                    is_script: true,
                    what: "a hook that does nothing".into(),
                },
            });
        }
    }

    /// The units would otherwise put back the reservations that are about to be lifted.
    fn remove_units(&mut self, system: &System) {
        for (name, ..) in units("").into_iter().rev() {
            let mut paths = Vec::from([WANTED, UNITS].map(|folder| format!("{folder}/{name}")));
            paths.retain(|path| system.path(path).symlink_metadata().is_ok());
            if has_systemd(system) && !paths.is_empty() {
                self.steps.push(Step::run(&["systemctl", "stop", name]));
            }
            self.steps.extend(paths.into_iter().map(Step::Remove));
        }
    }
}
