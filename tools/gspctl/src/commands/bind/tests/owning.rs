// SPDX-License-Identifier: GPL-2.0

//! `--permanent`, and the order of drivers.

use super::*;
use crate::views::doctor;
use nvgsp_host::permanent::{self, LOAD, OPTIONS};
use std::thread;

const SECOND: &str = "0000:0a:00.0";

impl Fake {
    fn own(&self, address: &str) -> Result<Output> {
        let args = Bind {
            permanent: true,
            ..Bind::default()
        };
        bind(self.at(address), &self.machine, &args)
    }

    fn disown(&self, address: &str) -> Result<Output> {
        let args = Unbind {
            permanent: true,
            ..Unbind::default()
        };
        unbind(self.at(address), &self.machine, &args)
    }

    /// Returns the lines of gspctl's modprobe.d file that begin with `start`.
    fn lines(&self, start: &str) -> Vec<String> {
        let text = self.text(OPTIONS).unwrap_or_default();
        let lines = text.lines().filter(|line| line.starts_with(start));
        lines.map(String::from).collect()
    }

    /// Asserts that doctor has exactly one finding about the order of drivers, and that it matches.
    #[track_caller]
    fn assert_order(&self, result: &str, detail: &str) {
        let output = doctor::run(self.at(GPU)).unwrap();
        let checks = output.json["checks"].as_array().unwrap().iter();
        let order: Vec<_> = checks.filter(|check| check["check"] == "order").collect();
        let found = order.len() == 1 && order[0]["result"] == result;
        assert!(found && order[0].to_string().contains(detail), "{order:?}");
    }
}

#[test]
fn both_lists_grow_and_shrink() {
    let fake = Fake::new(None);
    fake.machine.gpu(SECOND, None);
    for address in [SECOND, GPU, GPU] {
        assert_eq!(fake.own(address).unwrap().json["permanent"], true);
    }
    let both = format!("{GPU},{SECOND}");
    assert_eq!(fake.text(PARAMETER), Some(both.clone()));
    let options = format!("options nvgsp auto_bind=0 gpus={both}");
    assert_eq!(fake.lines("options"), [options]);
    assert!(fake.text(LOAD).unwrap().ends_with("\nnvgsp_permanent\n"));
    fake.assert_order("ok", "comes first");

    assert_eq!(fake.disown(GPU).unwrap().json["permanent"], false);
    fake.assert_held(None, "(null)");
    assert_eq!(fake.text(PARAMETER).unwrap(), SECOND);
    assert_refused(fake.disown(GPU), Kind::NotFound, "not to nvgsp");
    fake.disown(SECOND).unwrap();
    let left = [PARAMETER, OPTIONS, LOAD].map(|file| fake.text(file));
    assert_eq!(left, [Some(String::new()), None, None]);
}

#[test]
fn says_what_has_changed() {
    let fake = Fake::new(None);
    assert_eq!(fake.bind(false), None);
    let text = fake.disown(GPU).unwrap().text;
    assert!(text.ends_with("was not a permanent GPU of nvgsp"), "{text}");
    for (output, said) in [
        (fake.own(GPU), "is now a permanent GPU of nvgsp\n"),
        (fake.own(GPU), "is still a permanent GPU of nvgsp\n"),
        (fake.disown(GPU), "is no longer a permanent GPU of nvgsp\n"),
    ] {
        let text = output.unwrap().text;
        assert!(text.contains(said), "{text}");
    }
}

#[test]
fn a_gpu_that_is_away_can_be_disowned() {
    let fake = Fake::new(None);
    fake.machine.gpu(SECOND, None);
    fake.own(GPU).and(fake.own(SECOND)).unwrap();
    fs::remove_file(fake.gpu.path("driver")).unwrap();
    fake.machine.attach(GPU, "vfio-pci");
    fs::remove_dir_all(fake.machine.system.path(&device(SECOND, ""))).unwrap();
    let text = doctor::run(Target::new(&fake.machine.system)).unwrap().text;
    assert!(text.contains(&format!("--permanent {SECOND}")), "{text}");

    fake.disown(GPU).unwrap();
    assert_eq!(fake.gpu.driver().unwrap(), "vfio-pci");
    assert!(fake.disown(SECOND).unwrap().text.contains("not on the bus"));
    assert!(permanent::addresses(&fake.machine.system).is_empty());
}

#[test]
fn a_gpu_that_does_not_start_is_not_listed() {
    let fake = Fake::new(Some("nouveau"));
    fake.broken.set(("nvgsp", GPU));
    assert_refused(fake.own(GPU), Kind::Unhealthy, "could not start");
    assert!(permanent::addresses(&fake.machine.system).is_empty());
}

#[test]
fn a_driver_that_cannot_be_told_is_reported() {
    for (file, why) in [
        (PARAMETER, "no parameter"),
        ("/sys/module/nvgsp/initstate", "built into"),
    ] {
        let fake = Fake::new(None);
        assert_eq!(fake.bind(false), None);
        fs::remove_file(fake.machine.system.path(file)).unwrap();
        assert_refused(fake.own(GPU), Kind::Unsupported, why);
        assert_eq!(fake.text(OPTIONS), None);
    }
}

#[test]
fn no_address_is_lost_to_a_concurrent_change() {
    let fake = Fake::new(None);
    fake.modprobe(&["nvgsp"]).unwrap();
    let system = &fake.machine.system;
    thread::scope(|scope| {
        for bus in 1..=8 {
            let address = Address::parse(&format!("{bus}:0.0")).unwrap();
            let linux = &nvgsp_host::kernel::Linux;
            scope.spawn(move || permanent::set(system, linux, address, true).unwrap());
        }
    });
    assert_eq!(permanent::at_boot(system).len(), 8);
    assert_eq!(permanent::in_driver(system).unwrap().len(), 8);
}

#[test]
fn the_administrators_lines_keep_their_effect() {
    let fake = Fake::new(None);
    for (file, text) in [
        (
            "/usr/lib/modprobe.d/nvgsp.conf",
            "options nvgsp auto_bind=0",
        ),
        (
            "/usr/lib/modprobe.d/vfio.conf",
            "softdep nouveau pre: hidden",
        ),
        (
            "/etc/modprobe.d/vfio.conf",
            "softdep nouveau \\\n pre: vfio-pci",
        ),
        ("/etc/modprobe.d/a.conf.old", "softdep nouveau pre: ignored"),
        ("/etc/modprobe.d/z.conf", "softdep nvidia* post: nvidia-uvm"),
        ("/run/modprobe.d/ban.conf", "install nova-core /bin/false"),
    ] {
        fake.machine.file(file, text);
    }
    fake.own(GPU).unwrap();
    for (start, rest) in [
        ("options nvgsp ", &["gpus=0000:01:00.0"][..]),
        ("softdep nouveau ", &["pre: nvgsp pre: vfio-pci"]),
        ("softdep nvidia ", &["pre: nvgsp post: nvidia-uvm"]),
        ("softdep nova_core ", &[]),
    ] {
        let expected: Vec<_> = rest.iter().map(|rest| format!("{start}{rest}")).collect();
        assert_eq!(fake.lines(start), expected);
    }
    fake.assert_order("ok", "comes first");
}

#[test]
fn a_list_of_the_administrators_is_not_overridden() {
    for (file, text) in [
        ("/etc/modprobe.d/my.conf", "options nvgsp gpus=0000:01:00.0"),
        ("/proc/cmdline", "quiet nvgsp.gpus=0000:01:00.0"),
    ] {
        let fake = Fake::new(None);
        fake.machine.file(file, text);
        assert_refused(fake.own(GPU), Kind::Failed, file);
        assert_refused(fake.disown(GPU), Kind::Failed, file);
        fake.assert_held(None, "(null)");
    }
}

#[test]
fn a_driver_that_was_loaded_earlier_is_named() {
    for driver in ["nouveau", "nvidia", "nova-core"] {
        let fake = Fake::new(Some(driver));
        let warning = format!("{driver} was loaded before nvgsp");
        assert!(fake.own(GPU).unwrap().text.contains(&warning));
        fake.assert_order("warn", &warning);

        let fake = Fake::new(None);
        fake.own(GPU).unwrap();
        fake.load(driver);
        fake.assert_order("ok", "comes first");
    }
    let fake = Fake::new(None);
    fake.machine.driver("nouveau");
    fake.own(GPU).unwrap();
    fake.assert_order("warn", "nouveau is built into the kernel");
}

#[test]
fn each_hazard_is_named() {
    let conf = "/etc/modprobe.d/my.conf";
    let saved = "/etc/driverctl.d/pci-0000:01:00.0";
    for (file, text, result, detail) in [
        (conf, "options vfio-pci ids=10de:1b80", "ok", "first"),
        (conf, "options vfio-pci ids=1:2,10DE:2204", "warn", conf),
        ("/usr/sbin/driverctl", "", "warn", "vfio-pci was loaded"),
        (saved, "vfio-pci", "warn", "give the GPU to vfio-pci"),
        (
            conf,
            "install nouveau /bin/false",
            "warn",
            "no longer matches",
        ),
        (LOAD, "", "warn", LOAD),
        (PARAMETER, "", "warn", "not in the loaded module"),
        (OPTIONS, "", "warn", "after the next boot"),
    ] {
        let fake = Fake::new(None);
        fake.load("vfio-pci");
        fake.own(GPU).unwrap();
        fake.machine.file(file, text);
        fake.assert_order(result, detail);
    }
    let fake = Fake::new(None);
    let line = "install nvidia modprobe -i nvidia-current";
    fake.machine.file(conf, line);
    fake.own(GPU).unwrap();
    fake.assert_order("warn", "loads nvidia by an install command");
}
