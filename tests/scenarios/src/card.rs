// SPDX-License-Identifier: GPL-2.0

//! One GPU under test, seen from three sides: the model, sysfs and the log.

use crate::boot::ONE_PER_LOADER;
use crate::fwtest::{self, word, Held, Request};
use anyhow::{ensure, Context, Result};
use gpu_model::{GspState, Loader, Report, Step};
use serde_json::json;
use std::{cell::Cell, collections::BTreeMap, thread};
use vm::{wait_for, Gpu, Guest, Job, Mark, Output};

/// The chip with the smallest firmware, and so the quickest recovery.
pub const QUICK: &str = "tu102";
/// For scenarios that wait for a timeout. The model answers at once, even on a busy host.
pub const IMPATIENT: &str = "rpc_timeout_ms=2000";
/// For scenarios in which no timeout may be what ends a wait.
pub const PATIENT: &str = "rpc_timeout_ms=60000";

/// What the PCI core and the firmware loader log under the driver's name.
const NOT_OURS: [&str; 8] = [
    "Enabling HDA controller",
    "enabling device",
    "firmware: ",
    "Direct firmware load",
    "loading /lib/firmware",
    "probe with driver",
    "vgaarb",
    "Unable to change power state",
];

/// A file of the driver's in debugfs that has a `name: number` on each line.
pub fn debugfs_numbers(guest: &Guest, gpu: &Gpu, file: &str) -> Result<BTreeMap<String, u64>> {
    let text = guest.read(format!("/sys/kernel/debug/nvgsp/{}/{file}", gpu.address))?;
    let parse = |line: &str| {
        let (key, value) = line.split_once(": ").context("a line has no key")?;
        Ok((key.to_owned(), value.parse()?))
    };
    text.lines().map(parse).collect()
}

/// Runs `work` on a new GPU of each chip, all at once, since much of a fault is waiting.
pub fn on_each(
    guest: &Guest,
    chips: &[&str],
    parameters: &str,
    work: impl Fn(&Card) -> Result<()> + Sync,
) -> Result<()> {
    let cards = chips.iter().map(|chip| Card::plug(guest, chip));
    let cards = cards.collect::<Result<Vec<_>>>()?;
    guest.insmod(&format!("auto_bind=0 {parameters}"))?;
    thread::scope(|scope| {
        let work = &work;
        let spawn = |card: Card<'_>| work(&card).with_context(|| format!("the {}", card.gpu));
        let threads: Vec<_> = cards
            .into_iter()
            .map(|card| scope.spawn(move || spawn(card)))
            .collect();
        let mut results = threads.into_iter().map(|thread| thread.join().ok());
        results.try_for_each(|result| result.context("a GPU's thread panicked")?)
    })
}

/// [`on_each`] for a PIO, a DMA and an FSP chip.
pub fn on_each_loader(
    guest: &Guest,
    parameters: &str,
    work: impl Fn(&Card) -> Result<()> + Sync,
) -> Result<()> {
    on_each(guest, &ONE_PER_LOADER, parameters, work)
}

pub struct Card<'a> {
    pub guest: &'a Guest,
    pub gpu: Gpu,
    /// Where the log of the present case begins.
    mark: Cell<Mark>,
}

impl<'a> Card<'a> {
    pub fn plug(guest: &'a Guest, chip: &str) -> Result<Self> {
        Self::new(guest, guest.plug(chip)?)
    }

    /// The same, with or without an audio function, for which the guest has no driver.
    pub fn plug_audio(guest: &'a Guest, chip: &str, audio: bool) -> Result<Self> {
        let mut config = guest.config(chip)?;
        config.audio = audio;
        Self::new(guest, guest.plug_with(config)?)
    }

    pub fn new(guest: &'a Guest, gpu: Gpu) -> Result<Self> {
        let mark = Cell::new(guest.mark()?);
        Ok(Self { guest, gpu, mark })
    }

    /// Plugs a GPU in, and loads nvgsp on it.
    pub fn start(guest: &'a Guest, chip: &str, parameters: &str) -> Result<Self> {
        Self::plug(guest, chip)?.load(parameters)
    }

    /// Loads nvgsp, which must take it, and begins a new case.
    pub fn load(self, parameters: &str) -> Result<Self> {
        self.guest.insmod(parameters)?;
        self.is("running")?;
        self.begin()?;
        Ok(self)
    }

    /// Whether it is the chip that gets the longest lists of cases.
    pub fn is_quick(&self) -> bool {
        self.gpu.config.chip.name() == QUICK
    }

    pub fn has_fsp(&self) -> bool {
        self.gpu.config.chip.family().loader() == Loader::Fsp
    }

    /// Forgets the log and the model's counts so far.
    pub fn begin(&self) -> Result<()> {
        self.mark.set(self.guest.mark()?);
        self.gpu.model.reset_report();
        Ok(())
    }

    /// Takes faults as `FAULT=` does.
    pub fn inject(&self, faults: &str) -> Result<()> {
        for fault in faults.split(',') {
            self.gpu.model.inject(fault.parse()?);
        }
        Ok(())
    }

    pub fn report(&self) -> Report {
        self.gpu.model.report()
    }

    pub fn await_strike(&self) -> Result<()> {
        fwtest::await_model(&self.gpu, "the fault", |report| !report.struck.is_empty())
    }

    pub fn bind_line(&self) -> String {
        let Gpu { sysfs, address, .. } = &self.gpu;
        format!(
            "echo nvgsp >{sysfs}/driver_override && echo {address} >/sys/bus/pci/drivers/nvgsp/bind"
        )
    }

    /// Probes, which must work, and begins a new case.
    pub fn bind(&self) -> Result<()> {
        self.guest.sh(self.bind_line())?;
        self.is("running")?;
        self.begin()
    }

    /// Probes, which must fail with the error text `errno`, and name all of `cause` first.
    pub fn refuses(&self, errno: &str, cause: &[&str]) -> Result<()> {
        let refusal = self.guest.fails(self.bind_line())?;
        ensure!(refusal.stderr.contains(errno), "not {errno:?}: {refusal}");
        self.blames(cause)
    }

    pub fn unbind(&self) -> Result<()> {
        let Gpu { sysfs, address, .. } = &self.gpu;
        self.guest
            .sh(format!("echo {address} >{sysfs}/driver/unbind"))?;
        Ok(())
    }

    pub fn recover_line(&self) -> String {
        format!("echo 1 >{}/nvgsp/recover", self.gpu.sysfs)
    }

    /// A file of the driver's in sysfs.
    pub fn read(&self, file: &str) -> Result<String> {
        self.guest.read(format!("{}/nvgsp/{file}", self.gpu.sysfs))
    }

    /// One of the queue's counters in debugfs.
    pub fn counter(&self, name: &str) -> Result<u64> {
        let counters = debugfs_numbers(self.guest, &self.gpu, "queue")?;
        counters.get(name).copied().context("no such counter")
    }

    pub fn is(&self, wanted: &str) -> Result<()> {
        let state = self.read("state")?;
        ensure!(state == wanted, "it is {state}, not {wanted}");
        Ok(())
    }

    pub fn becomes(&self, state: &str) -> Result<()> {
        wait_for(&format!("the state {state}"), || {
            Ok(self.read("state")? == state)
        })
    }

    /// Waits until it runs again after its `count`th recovery.
    pub fn recovers(&self, count: usize) -> Result<()> {
        wait_for("a recovery", || {
            let (done, state) = (self.read("recoveries")?, self.read("state")?);
            let lost = state == "failed" || done.parse::<usize>()? > count;
            ensure!(!lost, "it is {state} after {done} of {count} recoveries");
            Ok(state == "running" && done == count.to_string())
        })
    }

    /// Checks that it has run on since the case began, with no reset.
    pub fn is_unharmed(&self) -> Result<()> {
        let Report { gsp, resets, .. } = self.report();
        ensure!(
            (gsp, resets) == (GspState::Running, 0),
            "the GSP is {gsp:?} after {resets} resets"
        );
        self.is("running")
    }

    /// Checks that no firmware is left, and that the GPU cannot reach host memory.
    pub fn is_clean(&self) -> Result<()> {
        let report = self.report();
        let stopped = matches!(report.gsp, GspState::Off | GspState::Unloaded);
        ensure!(stopped, "the GSP is {:?}", report.gsp);
        ensure!(!report.wpr2_up, "WPR2 is up");
        ensure!(!report.bus_master, "bus mastering is on");
        Ok(())
    }

    /// Checks that the firmware was unloaded before the GPU lost its state, and has started afresh.
    pub fn was_cycled(&self) -> Result<()> {
        let report = self.report();
        let order = [Step::Unloaded, Step::Wpr2Down, Step::InitDone];
        let times = order.map(|step| report.time_of(step));
        ensure!(
            times[0].is_some() && times.is_sorted(),
            "{:?}",
            report.steps
        );
        ensure!((report.unloads, report.boots) == (1, 1));
        ensure!(self.read("recoveries")? == "0" && self.read("last_error")?.is_empty());
        self.is("running")
    }

    /// Has the GPU's root port report an uncorrectable error.
    pub fn raise_bus_error(&self, fatal: bool) -> Result<()> {
        let bus = self.gpu.address.split(':').nth(1).context("no bus")?;
        let slot = u8::from_str_radix(bus, 16)? - 1;
        let error = if fatal { "DLP" } else { "POISON_TLP" };
        let line = format!("pcie_aer_inject_error slot{slot} {error}");
        let answer = self
            .guest
            .qmp("human-monitor-command", json!({ "command-line": line }))?;
        ensure!(
            answer.as_str().is_some_and(|text| text.starts_with("OK")),
            "{answer}"
        );
        Ok(())
    }

    /// Has the kernel forget the card's functions and find them again, and waits for the probe.
    pub fn remove_and_rescan(&self) -> Result<()> {
        let sysfs = &self.gpu.sysfs;
        let functions = sysfs.trim_end_matches('0');
        self.guest.sh(format!(
            "for f in {functions}?; do echo 1 >$f/remove; done && echo 1 >/sys/bus/pci/rescan"
        ))?;
        self.guest
            .wait_until(format!("ls {sysfs}/fwctl/fwctl*/dev"))
    }

    /// Checks how many resets the driver has counted, and how the last try has ended.
    pub fn has_resets(&self, count: u64, last: &str) -> Result<()> {
        let seen = (self.read("resets")?.parse()?, self.read("last_reset")?);
        ensure!(
            seen == (count, last.to_owned()),
            "the resets are {seen:?}, not {count} and {last}"
        );
        Ok(())
    }

    /// What the driver has logged of this GPU since the case began.
    pub fn lines(&self) -> Result<Vec<String>> {
        let log = self.guest.log_since(self.mark.get())?;
        let prefix = format!("] nvgsp {}: ", self.gpu.address);
        let lines = log.lines().filter_map(|line| line.split_once(&prefix));
        let ours = |text: &&str| !NOT_OURS.iter().any(|other| text.starts_with(other));
        let texts = lines.map(|(_, text)| text).filter(ours);
        Ok(texts.map(String::from).collect())
    }

    /// How the log's line for an Xid begins, which is what log watchers match.
    pub fn xid(&self, number: u32) -> String {
        let slot = self.gpu.address.trim_end_matches(".0");
        format!("NVRM: Xid (PCI:{slot}): {number}, ")
    }

    pub fn count_lines(&self, text: &str) -> Result<usize> {
        let lines = self.lines()?;
        Ok(lines.iter().filter(|line| line.contains(text)).count())
    }

    pub fn await_line(&self, text: &str) -> Result<()> {
        wait_for(text, || Ok(self.count_lines(text)? > 0))
    }

    /// Checks that the first line of the case holds every part of `cause`.
    pub fn blames(&self, cause: &[&str]) -> Result<()> {
        let lines = self.lines()?;
        let names = |line: &String| cause.iter().all(|part| line.contains(part));
        ensure!(
            lines.first().is_some_and(names),
            "the first line lacks {cause:?}: {lines:#?}"
        );
        Ok(())
    }

    /// Takes the waiting devcoredump, which makes room for the next. It must hold all of `texts`.
    pub fn take_dump(&self, texts: &[&str]) -> Result<()> {
        let path = format!("{}/devcoredump/data", self.gpu.sysfs);
        let dump = self.guest.get(&path).context("no dump was saved")?;
        ensure!(dump.starts_with(b"NVGSPDMP\x01\0\0\0"), "no dump of ours");
        let dump = String::from_utf8_lossy(&dump);
        for text in texts {
            ensure!(dump.contains(text), "the dump lacks {text:?}");
        }
        self.guest.put(&path, "1")?;
        // The link goes last, and the kernel warns if the next dump finds it there.
        let link = format!("{}/devcoredump", self.gpu.sysfs);
        self.guest.wait_until(format!("[ ! -L {link} ]"))
    }

    /// Starts to record a variable of every uevent, for [`Self::uevents`].
    pub fn listen(&self, variable: &str) -> Result<Job> {
        let listener = format!("uevent sh -c 'echo ${{DEVPATH##*/}} ${variable}' >/tmp/uevents");
        let listener = self.guest.spawn(listener)?;
        self.guest
            .wait_until("echo change >/sys/class/mem/null/uevent && grep -q null /tmp/uevents")?;
        Ok(listener)
    }

    /// The values that this GPU's uevents have had, once `last` is among them.
    pub fn uevents(&self, last: &str) -> Result<Vec<String>> {
        let prefix = format!("{} ", self.gpu.address);
        let mut values = Vec::new();
        wait_for("the last uevent", || {
            let events = self.guest.read("/tmp/uevents")?;
            let ours = events.lines().filter_map(|line| line.strip_prefix(&prefix));
            values = ours.map(String::from).collect();
            Ok(values.iter().any(|value| value == last))
        })?;
        Ok(values)
    }

    /// For each Xid number, its count and its count since the firmware's boot.
    pub fn xids(&self) -> Result<BTreeMap<u32, (u32, u32)>> {
        self.xids_in("xids")
    }

    /// The same, from another file of that form.
    pub fn xids_in(&self, file: &str) -> Result<BTreeMap<u32, (u32, u32)>> {
        let records = self
            .guest
            .get(&format!("{}/nvgsp/{file}", self.gpu.sysfs))?;
        let counts = |record| (word(record, 0), (word(record, 8), word(record, 16)));
        Ok(records.chunks(256).map(counts).collect())
    }

    pub fn write(&self, file: &str, value: &str) -> Result<Output> {
        self.guest
            .run(format!("echo {value} >{}/{file}", self.gpu.sysfs))
    }

    pub fn open(&self) -> Result<Held<'a>> {
        Held::open(self.guest, &self.gpu)
    }

    /// Runs a command of `fwtest` that must succeed.
    pub fn fwtest(&self, command: &str) -> Result<()> {
        fwtest::run(self.guest, &self.gpu, command).map(drop)
    }

    /// Checks that a new file gets the right replies.
    pub fn answers(&self) -> Result<()> {
        self.fwtest("stress calls=4 most=780")
    }

    /// Starts the default call on `file`, for [`ends_with`].
    pub fn start_call(&self, file: &Held) -> Result<Job> {
        self.guest.spawn(file.line(&Request::default()))
    }
}

/// Makes the default call, which must give `errno`, or "OK".
pub fn gets(file: &Held, errno: &str) -> Result<()> {
    let reply = file.call(&Request::default())?;
    let right = reply.errno == errno && reply.status.unwrap_or(0) == 0;
    ensure!(right, "expected {errno}, not {reply:?}");
    Ok(())
}

pub fn ends_with(call: Job, errno: &str) -> Result<()> {
    let output = call.wait()?;
    let right = output.stdout.contains(&format!("\"errno\":\"{errno}\""));
    ensure!(right, "expected {errno}: {output}");
    Ok(())
}
