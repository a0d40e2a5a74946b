// SPDX-License-Identifier: GPL-2.0

//! The steps of a trial, from the least to the most invasive, and their results.

use super::{overwrite::Sample, rom};
use crate::{all_of, scrub::Scrubber, Guest};
use anyhow::{bail, ensure, Context, Result};
use nvgsp::bytes::printable;
use nvgsp::wipe::{Method, Request};
use nvgsp_host::chips::{self, Chip, Family, CHIPS};
use serde_json::{json, Value};
use std::time::{Duration, Instant};

const BOOT_0: u32 = 0;
const BOOT_42: u32 = 0xa00;
const GSP_MAILBOX_0: u32 = 0x11_0040;
/// The registers for WPR2's start and end, followed by the pair that NVIDIA's later drivers use on
/// Blackwell.
const WPR2: [u32; 4] = [0x1f_a824, 0x1f_a828, 0x88_a824, 0x88_a828];
/// The module's parameters: no automatic recovery, so that a failure can be examined, and no scope
/// that allows writes.
const PARAMETERS: &str = "auto_recover=0 max_scope=1";
/// How many calls the trial makes, with pauses between them, to see whether a reply raises an
/// interrupt.
pub(super) const LONE_CALLS: u64 = 4;

/// Identifies a step of the trial.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Step {
    Identify,
    Rom,
    Boot,
    Controls,
    Sensors,
    Check,
    Unload,
    SecondBoot,
    Recovery,
    LastUnload,
    Wipe,
}

/// The code of a step. It returns a line for the user, and details for the report.
type Action = fn(&mut Walk, &Rig<'_>) -> Result<(String, Value)>;

pub(super) const STEPS: [(Step, &str, Action); 11] = [
    (Step::Identify, "identify", Walk::identify),
    (Step::Rom, "rom", Walk::read_rom),
    (Step::Boot, "boot", Walk::boot),
    (Step::Controls, "controls", Walk::controls),
    (Step::Sensors, "sensors", Walk::sensors),
    (Step::Check, "check", Walk::check),
    (Step::Unload, "unload", Walk::unload),
    (Step::SecondBoot, "second boot", Walk::boot),
    (Step::Recovery, "recovery", Walk::recover),
    (Step::LastUnload, "last unload", Walk::unload),
    (Step::Wipe, "wipe", Walk::wipe),
];

/// The result of one step.
pub(super) struct Record {
    pub(super) step: Step,
    pub(super) name: &'static str,
    pub(super) passed: bool,
    /// What the step found, or why it failed.
    pub(super) note: String,
    pub(super) details: Value,
    /// The kernel log during the step.
    pub(super) log: String,
    pub(super) time: Duration,
}

/// The VM in which the trial runs, and the GPU's address inside it.
pub(super) struct Rig<'a> {
    guest: &'a Guest,
    address: &'a str,
    examiner: &'a dyn Fn() -> Result<()>,
}

impl Rig<'_> {
    /// Runs gspctl in the VM and returns its JSON. The exit code must be 0 or one of `also`.
    fn gspctl(&self, arguments: &str, also: &[u8]) -> Result<Value> {
        let line = format!("gspctl --json --gpu {} {arguments}", self.address);
        let output = self.guest.run(line)?;
        let json: Value = serde_json::from_str(&output.stdout).unwrap_or_default();
        if let Some(message) = json["error"]["message"].as_str() {
            bail!("gspctl {arguments}: {message}");
        }
        let accepted = !json.is_null() && (output.status == 0 || also.contains(&output.status));
        ensure!(accepted, "gspctl {arguments}: {output}");
        Ok(json)
    }

    fn debugfs(&self, name: &str) -> String {
        format!("/sys/kernel/debug/nvgsp/{}/{name}", self.address)
    }

    fn sysfs(&self, name: &str) -> Result<String> {
        let path = format!("/sys/bus/pci/devices/{}/{name}", self.address);
        self.guest.read(path)
    }

    fn counters(&self) -> Result<Counters> {
        let pairs = nvgsp::bytes::pairs(&self.guest.get(&self.debugfs("queue"))?);
        let number = |(key, value): (String, String)| Some((key, value.parse().ok()?));
        Ok(Counters(pairs.into_iter().filter_map(number).collect()))
    }
}

/// The driver's counts of messages and interrupts.
#[derive(Default)]
pub(super) struct Counters(pub(super) Vec<(String, u64)>);

impl Counters {
    pub(super) fn get(&self, name: &str) -> Option<u64> {
        Some(self.0.iter().find(|(key, _)| key == name)?.1)
    }
}

fn hex(text: &str) -> Option<u64> {
    u64::from_str_radix(text.strip_prefix("0x")?, 16).ok()
}

/// The progress of a trial: the results of its steps, and the evidence that they collected.
#[derive(Default)]
pub struct Walk {
    /// Whether the trial ends with a wipe, the only step that writes to VRAM.
    pub(super) wipes: bool,
    pub(super) records: Vec<Record>,
    /// The chip, identified by its PCI id or else by its registers.
    pub(super) chip: Option<Chip>,
    /// The values of the identification registers `BOOT_0` and `BOOT_42`.
    pub(super) boot_registers: Option<(u32, u32)>,
    /// The values of the [`WPR2`] registers while the firmware was running.
    pub(super) wpr2: Vec<u32>,
    /// The GSP's mailbox after an unload. It is read only on chips where no later program
    /// overwrites it.
    pub(super) mailbox: Option<u32>,
    /// The driver's counters before and after the [`LONE_CALLS`].
    pub(super) counters: Option<[Counters; 2]>,
    /// The output of `gspctl report` before the first unload, and after a failure.
    pub(super) reports: [Value; 2],
    /// What each way to overwrite VRAM did to a small part of it.
    pub(super) samples: Vec<Sample>,
    /// The result of `gspctl wipe` as a clause and as JSON. It outlasts a failure of its step.
    pub(super) wiped: Option<(String, Value)>,
    pub(super) console: String,
    pub(super) scrubber: Scrubber,
    /// The driver's dump after a failure. It may contain serial numbers and UUIDs.
    pub dump: Option<Vec<u8>>,
}

impl Walk {
    pub fn new(wipes: bool) -> Self {
        Self {
            wipes,
            ..Self::default()
        }
    }

    /// Returns the steps that this trial will run.
    pub(super) fn steps(&self) -> impl Iterator<Item = (Step, &'static str, Action)> {
        let wipes = self.wipes;
        STEPS
            .into_iter()
            .filter(move |s| wipes || s.0 != Step::Wipe)
    }

    /// Runs the steps on the GPU at `address`, and stops at the first that fails. The VM must have
    /// no GPU driver loaded. `before` is called before each step, with the results so far. After
    /// each step, `examiner` may fail the step, and `show` receives a line for the user.
    pub fn take(
        self,
        guest: &Guest,
        address: &str,
        examiner: &dyn Fn() -> Result<()>,
        before: &dyn Fn(&Self, &str),
        show: &dyn Fn(&str),
    ) -> Self {
        let (mut walk, rig) = (
            self,
            Rig {
                guest,
                address,
                examiner,
            },
        );
        for (step, name, action) in walk.steps() {
            before(&walk, name);
            let start = Instant::now();
            let mut log = String::new();
            let (passed, (note, details)) = match walk.attempt(&rig, action, &mut log) {
                Ok(found) => (true, found),
                Err(error) => (false, (format!("{error:#}"), Value::Null)),
            };
            let lines: Vec<_> = note.lines().map(|l| printable(l.as_bytes())).collect();
            let note = lines.join("\n");
            let verdict = if passed { "ok" } else { "FAILED" };
            show(&format!("  {verdict:7} {name}: {note}"));
            walk.records.push(Record {
                step,
                name,
                passed,
                note,
                details,
                log,
                time: start.elapsed(),
            });
            if !passed {
                walk.salvage(&rig);
                break;
            }
        }
        walk.console = guest.console().unwrap_or_default();
        walk
    }

    /// Returns the name of the step that failed, if any.
    pub fn failed_step(&self) -> Option<&'static str> {
        let failed = self.records.iter().find(|record| !record.passed);
        failed.map(|record| record.name)
    }

    /// Runs one step. The step also fails if the driver logs an error, because that is the only
    /// sign of some failures, such as an unload that had to fall back to a reset.
    fn attempt(&mut self, rig: &Rig<'_>, act: Action, log: &mut String) -> Result<(String, Value)> {
        let guest = rig.guest;
        let mark = guest.mark()?;
        let mut found = None;
        let acted = act(self, rig).map(|result| found = Some(result));
        *log = guest.log_since(mark).unwrap_or_default();
        let errors = guest.errors_since(mark).unwrap_or_default();
        let first = errors.into_iter().find(|line| line.starts_with("nvgsp"));
        let quiet = first.map_or(Ok(()), |line| Err(anyhow::Error::msg(line)));
        all_of([quiet, acted, (rig.examiner)(), guest.check_log()])?;
        found.context("the step found nothing")
    }

    /// Collects a report and a dump after a failure, if the VM still answers.
    fn salvage(&mut self, rig: &Rig<'_>) {
        self.reports[1] = rig.gspctl("report --output -", &[]).unwrap_or_default();
        let saved = rig.gspctl("dump --save /tmp/trial.dump", &[]);
        let path = saved.map_or(rig.debugfs("dump"), |_| "/tmp/trial.dump".into());
        self.dump = rig.guest.get(&path).ok();
    }

    fn family(&self) -> Result<Family> {
        Ok(self.chip.context("the chip is not known")?.family)
    }

    fn identify(&mut self, rig: &Rig<'_>) -> Result<(String, Value)> {
        let device = hex(&rig.sysfs("device")?).context("the GPU has no PCI id")? as u32;
        let words = rig.guest.registers(rig.address, &[BOOT_0, BOOT_42])?;
        let (boot0, boot42) = (words[0], words[1]);
        ensure!(boot0 != u32::MAX, "the GPU's registers read as all ones");
        self.boot_registers = Some((boot0, boot42));

        let by_register = CHIPS
            .into_iter()
            .find(|chip| chip.id == boot0 >> 20 & 0x1ff);
        self.chip = chips::by_device(device).or(by_register);
        let seen =
            format!("PCI id 10de:{device:04x}, BOOT_0 {boot0:#010x}, BOOT_42 {boot42:#010x}");
        let chip = by_register.with_context(|| format!("unknown chip: {seen}"))?;
        Ok((format!("{}, {seen}", chip.name), Value::Null))
    }

    fn read_rom(&mut self, rig: &Rig<'_>) -> Result<(String, Value)> {
        let family = self.family()?;
        let unread = |why: &str| Ok((format!("not read: {why}"), Value::Null));
        if family.has_fsp() {
            return unread("this chip boots without it");
        } else if family == Family::Ada && rom::is_guarded(rig.guest, rig.address)? {
            return unread("the boot has to ask for the flash first");
        }
        let images = rom::images(rig.guest, rig.address)?;
        Ok((format!("{} images", images.len()), images.into()))
    }

    fn boot(&mut self, rig: &Rig<'_>) -> Result<(String, Value)> {
        rig.guest
            .sh(format!("insmod /modules/nvgsp.ko {PARAMETERS}"))?;
        let info = rig.gspctl("info", &[])?;
        self.learn_identity(rig, &info);
        let times = rig.guest.read(rig.debugfs("boot_times"))?;

        let blackwell = matches!(self.family()?, Family::Gb10x | Family::Gb20x);
        let places = if blackwell { &WPR2[..] } else { &WPR2[..2] };
        self.wpr2 = rig.guest.registers(rig.address, places)?;

        let text = |key: &str| info[key].as_str().unwrap_or("?");
        let note = format!("{} runs firmware {}", text("name"), text("firmware"));
        let times: Vec<_> = times.lines().collect();
        let details = json!({ "info": info, "times_us": times, "wpr2": self.wpr2 });
        Ok((note, details))
    }

    /// Reads the UUID and serial number that the report must omit. This is done right after the
    /// boot, because a GPU that has failed can no longer be queried.
    fn learn_identity(&mut self, rig: &Rig<'_>, info: &Value) {
        let bytes = |hex: &Value| -> Vec<u8> {
            let text = hex.as_str().unwrap_or_default();
            let digits: Vec<_> = text.chars().filter_map(|c| c.to_digit(16)).collect();
            let pairs = digits.chunks_exact(2);
            pairs.map(|pair| (pair[0] << 4 | pair[1]) as u8).collect()
        };
        // Many GPUs have no serial number.
        let board = rig.gspctl("call GPU_GET_OEM_BOARD_INFO", &[]);
        let board = bytes(&board.unwrap_or_default()["params"]);
        self.scrubber.learn_from(&bytes(&info["uuid"]), &board);
    }

    fn controls(&mut self, rig: &Rig<'_>) -> Result<(String, Value)> {
        // The pauses let the driver count each interrupt, and allow the next.
        let pause = || rig.guest.sh("sleep 0.6");
        pause()?;
        let before = rig.counters()?;
        for _ in 0..LONE_CALLS {
            rig.gspctl("info", &[])?;
            pause()?;
        }
        self.counters = Some([before, rig.counters()?]);

        let controls = rig.gspctl("controls", &[])?;
        let all = controls.as_array().context("gspctl lists no controls")?;
        let sent = all.iter().filter(|c| c["status"].is_number()).count();
        let supported = all.iter().filter(|c| c["supported"] == true).count();
        let note = format!("{sent} read-only ones answered, {supported} of them with success");
        Ok((note, controls))
    }

    fn sensors(&mut self, rig: &Rig<'_>) -> Result<(String, Value)> {
        let sensors = rig.gspctl("sensors", &[])?;
        let values = sensors.as_object().into_iter().flat_map(|all| all.values());
        let count = values.filter(|value| value.is_number()).count();
        Ok((format!("{count} give a value"), sensors))
    }

    fn check(&mut self, rig: &Rig<'_>) -> Result<(String, Value)> {
        // The verdicts "reset" and "replace" describe the GPU, and do not mean that the driver
        // failed.
        let check = rig.gspctl("check", &[9, 10])?;
        self.reports[0] = rig.gspctl("report --output -", &[])?;
        let verdict = check["verdict"].as_str().unwrap_or("?");
        Ok((format!("the verdict is {verdict}"), check))
    }

    fn unload(&mut self, rig: &Rig<'_>) -> Result<(String, Value)> {
        let state = rig.sysfs("nvgsp/state")?;
        ensure!(state == "running", "the GPU's state is {state}");
        rig.guest.sh("rmmod nvgsp")?;
        if self.family()?.has_fsp() && self.mailbox.is_none() {
            self.mailbox = Some(rig.guest.registers(rig.address, &[GSP_MAILBOX_0])?[0]);
        }
        Ok(("the firmware has stopped".into(), Value::Null))
    }

    fn recover(&mut self, rig: &Rig<'_>) -> Result<(String, Value)> {
        let health = rig.gspctl("recover", &[])?;
        rig.gspctl("info", &[])?;
        let after = match health["last_reset"].as_str() {
            Some("done") | None => "a reset",
            Some("unverified") => "a reset that could not be verified",
            Some(_) => "a boot, but the GPU was not reset",
        };
        Ok((format!("the firmware answers after {after}"), health))
    }

    fn wipe(&mut self, rig: &Rig<'_>) -> Result<(String, Value)> {
        rig.guest
            .sh(format!("insmod /modules/nvgsp.ko {PARAMETERS}"))?;
        let send = |request: &Request| {
            let path = format!("/sys/bus/pci/devices/{}/nvgsp/wipe_request", rig.address);
            rig.guest.put(&path, request.to_string())?;
            rig.sysfs("nvgsp/wipe_report")
        };
        for &method in Method::ALL {
            self.samples.push(Sample::take(method, send)?);
        }
        // Any result is a finding about the board, as long as the firmware runs afterwards.
        let mut found = rig.gspctl("wipe", &[7, 11])?;
        let grounds = match found["cause"].as_str() {
            Some(cause) => cause.into(),
            None => format!(
                "{} of {} markers survived",
                found["survived"], found["markers"]
            ),
        };
        let verdict = format!("{}: {grounds}", found["result"].as_str().unwrap_or("?"));
        self.wiped = Some((verdict.clone(), found.clone()));
        self.unload(rig)?;

        let notes = [verdict]
            .into_iter()
            .chain(self.samples.iter().map(Sample::describe));
        found["overwrite_samples"] = self.samples.iter().map(Sample::json).collect();
        Ok((notes.collect::<Vec<_>>().join("; "), found))
    }
}
