// SPDX-License-Identifier: GPL-2.0

//! Checks that nvtop, gpustat, node-exporter and a Python script keep working, without a restart,
//! through a recovery, a hand-over to vfio-pci and an unplug.

use super::client::Client;
use super::python_api::{PUBLIC, START};
use super::{install, plug, screenshot, uuid, warm_up, IN_ROOT};
use anyhow::{Context, Result};
use std::{fs, thread, time::Duration};
use vm::{parts, wait_for, Gpu, Guest, Job};

const SCREEN: (usize, usize) = (100, 20);
/// The address on which node-exporter listens. It is inside the guest, which has only a loopback
/// interface.
const EXPORTER: &str = "127.0.0.1:9100";
const METRICS: &str = "/tmp/textfile/nvgsp.prom";

/// The texts that each monitoring program shows for a running GPU, with each run of spaces reduced
/// to one.
const NVTOP: [&str; 6] = [
    "GPU 1695MHz MEM 9751MHz TEMP 46°C",
    "POW 71 / 350 W",
    "37%]",
    "ENC[",
    " 5%]",
    " 9%]",
];
const GPUSTAT: &str = "46°C, 37 % (E: 5 % D: 9 %), 71 / 350 W | 0 /";
const HWMON: [(&str, &str); 3] = [
    ("node_hwmon_temp_celsius{", "\"temp1\"} 45.5"),
    ("node_hwmon_power_average_watt{", "} 71.25"),
    ("node_hwmon_power_cap_watt{", "} 350"),
];

struct Monitors<'a> {
    guest: &'a Guest,
    client: Client<'a>,
    exporter: Job,
}

impl<'a> Monitors<'a> {
    fn start(guest: &'a Guest) -> Result<Self> {
        let client = Client::start(guest)?;
        client.expect(START)?;
        guest.sh("ip link set lo up && mkdir /tmp/textfile")?;
        let exporter = guest.spawn(format!(
            "{IN_ROOT} prometheus-node-exporter --web.listen-address={EXPORTER} \
             --collector.disable-defaults --collector.hwmon \
             --collector.textfile --collector.textfile.directory=/tmp/textfile"
        ))?;
        // A tmux session ends when its program exits, so a crash makes the later screen captures
        // fail.
        let (columns, rows) = SCREEN;
        for (name, options) in [("nvtop", "-d 20 -E -1"), ("gpustat", "-i 4 -e -P")] {
            let program = name.replace("gpustat", "python3 -m gpustat");
            guest.sh(format!(
                "NCURSES_NO_UTF8_ACS=1 {IN_ROOT} tmux new-session -d -s {name} \
                 -x {columns} -y {rows} gspctl exec {program} {options} >/dev/null 2>&1"
            ))?;
        }
        guest.defer(format!("{IN_ROOT} tmux kill-server"));
        Ok(Self {
            guest,
            client,
            exporter,
        })
    }

    fn capture(&self, name: &str, options: &str) -> Result<String> {
        let line = format!("{IN_ROOT} tmux capture-pane -p {options} -t {name}");
        self.guest.sh(line)
    }

    /// Waits until `right` is true of the screen of the tmux session `name`.
    fn shows(&self, name: &str, right: impl Fn(&str) -> bool) -> Result<()> {
        let mut screen = String::new();
        wait_for(&format!("{name}'s screen"), || {
            screen = self.capture(name, "")?;
            let words: Vec<_> = screen.split_whitespace().collect();
            let done = right(&words.join(" "));
            if !done {
                // Capture the screen rarely, since that takes CPU time from the programs under
                // test.
                thread::sleep(Duration::from_secs(2));
            }
            Ok(done)
        })
        .context(screen)
    }

    /// Runs `gspctl metrics` again, and returns the metrics that node-exporter then serves.
    fn scrape(&self) -> Result<String> {
        self.guest.sh(format!("gspctl metrics -o {METRICS}"))?;
        let fetch = format!("wget -q -O /tmp/scraped http://{EXPORTER}/metrics");
        self.guest.wait_until(fetch)?;
        let page = self.guest.sh("grep -E '^(node|nvgsp)_' /tmp/scraped")?;
        assert!(page.contains("node_textfile_scrape_error 0"), "{page}");
        Ok(page)
    }

    /// Checks that promtool finds no problem in the latest output of `gspctl metrics`.
    fn lint(&self) -> Result<()> {
        let line = format!("{IN_ROOT} promtool check metrics <{METRICS} 2>&1");
        assert_eq!(self.guest.sh(line)?, "");
        Ok(())
    }

    /// Checks that every monitoring program shows the model's values for exactly these GPUs.
    /// Returns node-exporter's metrics.
    fn show(&mut self, gpus: &[&Gpu]) -> Result<String> {
        let count = gpus.len();
        let named = |screen: &str| {
            gpus.iter()
                .all(|gpu| screen.contains(gpu.config.chip.board()))
        };
        gpus.iter().try_for_each(|gpu| warm_up(self.guest, gpu))?;
        self.shows("nvtop", |screen| {
            named(screen)
                && NVTOP
                    .iter()
                    .all(|text| screen.matches(text).count() >= count)
                && screen.matches(NVTOP[0]).count() == count
        })?;
        self.shows("gpustat", |screen| {
            named(screen) && screen.matches(GPUSTAT).count() == count
        })?;
        let page = self.scrape()?;
        for (start, end) in HWMON {
            let right = |line: &&str| line.starts_with(start) && line.ends_with(end);
            assert_eq!(page.lines().filter(right).count(), count, "{start}\n{page}");
        }
        assert!(self.exporter.is_running());
        Ok(page)
    }
}

/// Returns the value of the only sample in `page` that is for `gpu` and contains all of `texts`.
fn sample<'a>(page: &'a str, gpu: &Gpu, texts: &[&str]) -> &'a str {
    let has_all =
        |line: &&str| line.contains(&gpu.address) && texts.iter().all(|text| line.contains(text));
    let lines: Vec<_> = page.lines().filter(has_all).collect();
    assert_eq!(lines.len(), 1, "{texts:?}\n{page}");
    lines[0].rsplit(' ').next().unwrap_or_default()
}

pub fn run(guest: &Guest) -> Result<()> {
    install(guest)?;
    let [h100, t4] = plug(guest)?;
    guest.insmod("")?;
    let mut monitors = Monitors::start(guest)?;
    let page = monitors.show(&[&h100, &t4])?;
    assert_eq!(sample(&page, &h100, &["gpu_info", &uuid(&h100)]), "1");
    assert_eq!(sample(&page, &h100, &["check_verdict", "\"ok\""]), "1");
    assert_eq!(
        sample(&page, &h100, &["ecc_aggregate", "dram_corrected"]),
        "42"
    );
    assert_eq!(
        sample(&page, &h100, &["remapped_rows", "uncorrectable"]),
        "1"
    );
    assert_eq!(sample(&page, &t4, &["retired_pages", "uncorrectable"]), "1");
    monitors.client.expect(PUBLIC)?;
    monitors.shows("nvtop", |screen| {
        screen.contains("0.000Gi/80.000Gi") && screen.contains("0.000Gi/16.000Gi")
    })?;
    monitors.shows("gpustat", |screen| {
        screen.contains("0 / 81920 MB") && screen.contains("0 / 16384 MB")
    })?;
    let picture = screenshot::svg(&monitors.capture("nvtop", "-e -N")?, SCREEN);
    fs::write(parts::checkout().join("build/nvtop.svg"), picture)?;

    h100.model.inject("hostile-xid".parse()?);
    guest.wait_until(format!("grep -v '^0' {}/nvgsp/xid_count", h100.sysfs))?;
    h100.model.inject("halt".parse()?);
    guest.wait_until(format!("grep 1 {}/nvgsp/recoveries", h100.sysfs))?;
    let page = monitors.show(&[&h100, &t4])?;
    assert_eq!(sample(&page, &h100, &["recoveries_total"]), "1");
    assert_eq!(sample(&page, &h100, &["xid_errors", "xid=\"79\""]), "1");
    monitors.lint()?;
    monitors.client.expect(PUBLIC)?;

    guest.sh(format!("gspctl unbind --to vfio-pci {}", h100.address))?;
    guest.sh(format!("readlink {}/driver | grep vfio-pci", h100.sysfs))?;
    monitors.show(&[&t4])?;
    monitors
        .client
        .expect(r#"GetPowerUsage(h) => "NOT_SUPPORTED""#)?;
    guest.sh(format!("gspctl bind {}", h100.address))?;
    monitors.show(&[&h100, &t4])?;
    monitors.client.expect(PUBLIC)?;

    t4.model.inject("off-bus".parse()?);
    guest.wait_until(format!("grep gone {}/nvgsp/state", t4.sysfs))?;
    let lost = format!(r#"{PUBLIC} GetPowerUsage(t) => "GPU_IS_LOST""#);
    monitors.client.expect(&lost)?;
    monitors.shows("gpustat", |screen| screen.contains("GPU is lost"))?;
    guest.unplug(&t4)?;
    monitors.show(&[&h100])?;
    monitors.client.expect(&lost)
}
