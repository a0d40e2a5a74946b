// SPDX-License-Identifier: GPL-2.0

//! [`Card`]: a GPU under test, which a scenario observes through the GPU model, sysfs and the
//! kernel log.

use crate::boot::ONE_PER_LOADER;
use crate::fwtest::{self, word, OpenDevice, Request};
use anyhow::{ensure, Context, Result};
use gpu_model::{GspState, Loader, Report, Step};
use serde_json::json;
use std::{cell::Cell, collections::BTreeMap, thread};
use vm::{wait_for, Gpu, Guest, Job, Mark, Output};

/// The chip with the smallest firmware, and so the quickest recovery.
pub const QUICK: &str = "tu102";
/// A module parameter with a short command timeout, for scenarios that wait for it to expire. It is
/// still long enough for the model to answer on a busy host.
pub const IMPATIENT: &str = "rpc_timeout_ms=2000";
/// A module parameter with a long command timeout, for scenarios in which it must never expire.
pub const PATIENT: &str = "rpc_timeout_ms=60000";

/// The beginnings of log lines that carry the driver's name, but come from other parts of the
/// kernel.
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

/// Parses one of the driver's debugfs files whose lines have the form `name: number`.
pub fn debugfs_numbers(guest: &Guest, gpu: &Gpu, file: &str) -> Result<BTreeMap<String, u64>> {
    let text = guest.read(format!("/sys/kernel/debug/nvgsp/{}/{file}", gpu.address))?;
    let parse = |line: &str| {
        let (key, value) = line.split_once(": ").context("a line has no key")?;
        Ok((key.to_owned(), value.parse()?))
    };
    text.lines().map(parse).collect()
}

/// Plugs in one GPU for each of `chips`, loads nvgsp with `parameters` but binds no GPU, and runs
/// `work` on all the GPUs in parallel. That saves time, since fault scenarios mostly wait.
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

/// Calls [`on_each`] with one chip for each way to load signed code: PIO, DMA and the FSP.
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
    /// The position in the kernel log at which the current test case began.
    mark: Cell<Mark>,
}

impl<'a> Card<'a> {
    pub fn plug(guest: &'a Guest, chip: &str) -> Result<Self> {
        Self::new(guest, guest.plug(chip)?)
    }

    /// Plugs in a GPU with or without an audio function. The guest has no driver for that function.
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

    /// Loads nvgsp with `parameters`, checks that the GPU is running, and calls [`Self::begin`].
    pub fn load(self, parameters: &str) -> Result<Self> {
        self.guest.insmod(parameters)?;
        self.is("running")?;
        self.begin()?;
        Ok(self)
    }

    /// Returns whether the GPU's chip is [`QUICK`], on which scenarios run their longest lists of
    /// cases.
    pub fn is_quick(&self) -> bool {
        self.gpu.config.chip.name() == QUICK
    }

    pub fn has_fsp(&self) -> bool {
        self.gpu.config.chip.family().loader() == Loader::Fsp
    }

    /// Begins a new test case: later checks ignore the log lines and the model's counts up to now.
    pub fn begin(&self) -> Result<()> {
        self.mark.set(self.guest.mark()?);
        self.gpu.model.reset_report();
        Ok(())
    }

    /// Injects a comma-separated list of faults into the GPU model, in the syntax of `FAULT=`.
    pub fn inject(&self, faults: &str) -> Result<()> {
        for fault in faults.split(',') {
            self.gpu.model.inject(fault.parse()?);
        }
        Ok(())
    }

    pub fn report(&self) -> Report {
        self.gpu.model.report()
    }

    pub fn await_fault(&self) -> Result<()> {
        fwtest::await_model(&self.gpu, "the fault", |report| !report.struck.is_empty())
    }

    pub fn bind_line(&self) -> String {
        let Gpu { sysfs, address, .. } = &self.gpu;
        format!(
            "echo nvgsp >{sysfs}/driver_override && echo {address} >/sys/bus/pci/drivers/nvgsp/bind"
        )
    }

    /// Binds the GPU to nvgsp, checks that it is running, and calls [`Self::begin`].
    pub fn bind(&self) -> Result<()> {
        self.guest.sh(self.bind_line())?;
        self.is("running")?;
        self.begin()
    }

    /// Checks that binding the GPU fails with the error text `errno`, and that the driver's first
    /// log line contains every text in `cause`.
    pub fn refuses(&self, errno: &str, cause: &[&str]) -> Result<()> {
        let refusal = self.guest.fails(self.bind_line())?;
        ensure!(refusal.stderr.contains(errno), "not {errno:?}: {refusal}");
        self.expect_first_log_line(cause)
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

    /// Reads a file in the GPU's `nvgsp` directory in sysfs.
    pub fn read(&self, file: &str) -> Result<String> {
        self.guest.read(format!("{}/nvgsp/{file}", self.gpu.sysfs))
    }

    /// Reads one of the message queue's counters from debugfs.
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

    /// Waits until the GPU is running and has had exactly `count` recoveries. Fails at once if the
    /// GPU's state is `failed`, or if it has had more recoveries.
    pub fn recovers(&self, count: usize) -> Result<()> {
        wait_for("a recovery", || {
            let (done, state) = (self.read("recoveries")?, self.read("state")?);
            let lost = state == "failed" || done.parse::<usize>()? > count;
            ensure!(!lost, "it is {state} after {done} of {count} recoveries");
            Ok(state == "running" && done == count.to_string())
        })
    }

    /// Checks that the GPU is still running, and has not been reset since [`Self::begin`].
    pub fn is_unharmed(&self) -> Result<()> {
        let Report { gsp, resets, .. } = self.report();
        ensure!(
            (gsp, resets) == (GspState::Running, 0),
            "the GSP is {gsp:?} after {resets} resets"
        );
        self.is("running")
    }

    /// Checks that the firmware is stopped, WPR2 is down, and the GPU can no longer do DMA.
    pub fn is_clean(&self) -> Result<()> {
        let report = self.report();
        let stopped = matches!(report.gsp, GspState::Off | GspState::Unloaded);
        ensure!(stopped, "the GSP is {:?}", report.gsp);
        ensure!(!report.wpr2_up, "WPR2 is up");
        ensure!(!report.bus_master, "bus mastering is on");
        Ok(())
    }

    /// Checks that the driver unloaded the firmware in an orderly way and booted it again, once,
    /// without an error or a recovery.
    pub fn expect_clean_restart(&self) -> Result<()> {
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

    /// Makes the GPU's root port report an uncorrectable PCIe error, fatal or non-fatal.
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

    /// Removes the GPU's PCI functions from the kernel, rescans the bus, and waits for the new
    /// probe.
    pub fn remove_and_rescan(&self) -> Result<()> {
        let sysfs = &self.gpu.sysfs;
        let functions = sysfs.trim_end_matches('0');
        self.guest.sh(format!(
            "for f in {functions}?; do echo 1 >$f/remove; done && echo 1 >/sys/bus/pci/rescan"
        ))?;
        self.guest
            .wait_until(format!("ls {sysfs}/fwctl/fwctl*/dev"))
    }

    /// Checks the driver's count of resets, and the outcome that `last_reset` shows.
    pub fn has_resets(&self, count: u64, last: &str) -> Result<()> {
        let seen = (self.read("resets")?.parse()?, self.read("last_reset")?);
        ensure!(
            seen == (count, last.to_owned()),
            "the resets are {seen:?}, not {count} and {last}"
        );
        Ok(())
    }

    /// Returns the lines that the driver has logged for this GPU since [`Self::begin`].
    pub fn lines(&self) -> Result<Vec<String>> {
        let log = self.guest.log_since(self.mark.get())?;
        let prefix = format!("] nvgsp {}: ", self.gpu.address);
        let lines = log.lines().filter_map(|line| line.split_once(&prefix));
        let ours = |text: &&str| !NOT_OURS.iter().any(|other| text.starts_with(other));
        let texts = lines.map(|(_, text)| text).filter(ours);
        Ok(texts.map(String::from).collect())
    }

    /// Returns the start of the log line for Xid `number`, in the form that log monitors look for.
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

    /// Checks that the first line logged since [`Self::begin`] contains every text in `cause`.
    pub fn expect_first_log_line(&self, cause: &[&str]) -> Result<()> {
        let lines = self.lines()?;
        let names = |line: &String| cause.iter().all(|part| line.contains(part));
        ensure!(
            lines.first().is_some_and(names),
            "the first line lacks {cause:?}: {lines:#?}"
        );
        Ok(())
    }

    /// Checks that the GPU has a devcoredump which contains all of `texts`, and deletes the dump to
    /// make room for the next.
    pub fn take_dump(&self, texts: &[&str]) -> Result<()> {
        let path = format!("{}/devcoredump/data", self.gpu.sysfs);
        let dump = self.guest.get(&path).context("no dump was saved")?;
        ensure!(dump.starts_with(b"NVGSPDMP\x01\0\0\0"), "no dump of ours");
        let dump = String::from_utf8_lossy(&dump);
        for text in texts {
            ensure!(dump.contains(text), "the dump lacks {text:?}");
        }
        self.guest.put(&path, "1")?;
        // Wait for the link, which is removed last. The kernel warns if it still exists when the
        // next dump is created.
        let link = format!("{}/devcoredump", self.gpu.sysfs);
        self.guest.wait_until(format!("[ ! -L {link} ]"))
    }

    /// Starts recording the value of `variable` in every uevent, for [`Self::uevents`].
    pub fn listen(&self, variable: &str) -> Result<Job> {
        let listener = format!("uevent sh -c 'echo ${{DEVPATH##*/}} ${variable}' >/tmp/uevents");
        let listener = self.guest.spawn(listener)?;
        self.guest
            .wait_until("echo change >/sys/class/mem/null/uevent && grep -q null /tmp/uevents")?;
        Ok(listener)
    }

    /// Waits until one of this GPU's uevents has had the value `last`, and returns the values of
    /// all its uevents so far. [`Self::listen`] must be recording.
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

    /// Returns, for each Xid number, its total count and its count since the firmware last booted.
    pub fn xids(&self) -> Result<BTreeMap<u32, (u32, u32)>> {
        self.xids_in("xids")
    }

    /// Like [`Self::xids`], but reads the sysfs file `file`, which has the same format.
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

    pub fn open(&self) -> Result<OpenDevice<'a>> {
        OpenDevice::open(self.guest, &self.gpu)
    }

    /// Runs a command of `fwtest` that must succeed.
    pub fn fwtest(&self, command: &str) -> Result<()> {
        fwtest::run(self.guest, &self.gpu, command).map(drop)
    }

    /// Opens the GPU's fwctl device, and checks that a few calls get the right replies.
    pub fn answers(&self) -> Result<()> {
        self.fwtest("stress calls=4 most=780")
    }

    /// Starts the default request on `file` in the background. [`ends_with`] checks its result.
    pub fn start_call(&self, file: &OpenDevice) -> Result<Job> {
        self.guest.spawn(file.line(&Request::default()))
    }
}

/// Sends the default request on `file`, and checks that it fails with `errno`, or succeeds if
/// `errno` is "OK".
pub fn gets(file: &OpenDevice, errno: &str) -> Result<()> {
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
