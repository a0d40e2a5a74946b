// SPDX-License-Identifier: GPL-2.0

//! The steps of a trial, from the least to the most invasive, and what each one saw.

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
/// WPR2's start and end, and then where NVIDIA's later drivers find them on Blackwell.
const WPR2: [u32; 4] = [0x1f_a824, 0x1f_a828, 0x88_a824, 0x88_a828];
/// A failure stays as it is, and the kernel refuses the scopes that are there for writing.
const PARAMETERS: &str = "auto_recover=0 max_scope=1";
/// How many lone calls show whether a reply interrupts.
pub(super) const LONE_CALLS: u64 = 4;

/// A step, by what the claims ask about it.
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

/// What a step does. It gives a line for the user, and details for the report.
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

/// A step that was tried.
pub(super) struct Record {
    pub(super) step: Step,
    pub(super) name: &'static str,
    pub(super) passed: bool,
    /// What it found, or why it failed.
    pub(super) note: String,
    pub(super) details: Value,
    /// The kernel's log of it.
    pub(super) log: String,
    pub(super) time: Duration,
}

/// The guest, and the GPU's address there.
pub(super) struct Rig<'a> {
    guest: &'a Guest,
    address: &'a str,
    examiner: &'a dyn Fn() -> Result<()>,
}

impl Rig<'_> {
    /// Runs gspctl, which may end with 0 or one of `also`.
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

/// What a trial did and saw.
#[derive(Default)]
pub struct Walk {
    /// Whether it ends with the one step that writes to VRAM.
    pub(super) wipes: bool,
    pub(super) records: Vec<Record>,
    /// The chip by its PCI id, or failing that by its registers.
    pub(super) chip: Option<Chip>,
    /// `BOOT_0` and `BOOT_42`.
    pub(super) boot_registers: Option<(u32, u32)>,
    /// WPR2's registers under the running firmware, in the order of [`WPR2`].
    pub(super) wpr2: Vec<u32>,
    /// The GSP's mailbox after an unload, on a chip where nothing else runs on that falcon.
    pub(super) mailbox: Option<u32>,
    /// From before and after the lone calls.
    pub(super) counters: Option<[Counters; 2]>,
    /// What `gspctl report` said before the first unload, and after a failure.
    pub(super) reports: [Value; 2],
    /// What each way to overwrite VRAM did to a small part of it.
    pub(super) samples: Vec<Sample>,
    /// The result of `gspctl wipe` as a clause and as JSON. It outlasts a failure of its step.
    pub(super) wiped: Option<(String, Value)>,
    pub(super) console: String,
    pub(super) scrubber: Scrubber,
    /// The dump of the failure. It is not scrubbed.
    pub dump: Option<Vec<u8>>,
}

impl Walk {
    pub fn new(wipes: bool) -> Self {
        Self {
            wipes,
            ..Self::default()
        }
    }

    /// The steps that it is to take.
    pub(super) fn steps(&self) -> impl Iterator<Item = (Step, &'static str, Action)> {
        let wipes = self.wipes;
        STEPS
            .into_iter()
            .filter(move |s| wipes || s.0 != Step::Wipe)
    }

    /// Takes the steps on the GPU at `address`, up to the first that fails. The guest must have
    /// no driver loaded. `examiner` can fail a step. `before` is told of each step with
    /// what has been found so far, and `show` gets a line after it.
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

    /// The name of the step that failed.
    pub fn failed_step(&self) -> Option<&'static str> {
        let failed = self.records.iter().find(|record| !record.passed);
        failed.map(|record| record.name)
    }

    /// An error in the driver's log fails a step too: an unload that ends in a reset shows no other.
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

    /// Takes what a failure has left. The guest may be past answering.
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

    /// A GPU that has failed cannot be asked any more for what the report must leave out.
    fn learn_identity(&mut self, rig: &Rig<'_>, info: &Value) {
        let bytes = |hex: &Value| -> Vec<u8> {
            let text = hex.as_str().unwrap_or_default();
            let digits: Vec<_> = text.chars().filter_map(|c| c.to_digit(16)).collect();
            let pairs = digits.chunks_exact(2);
            pairs.map(|pair| (pair[0] << 4 | pair[1]) as u8).collect()
        };
        // Many boards have no serial number to give.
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
        // "reset" and "replace" are findings about the board, and no failure of the driver.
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
