// SPDX-License-Identifier: GPL-2.0 OR MIT

//! modprobe's configuration, read in the order in which kmod reads it.

use crate::file::names;
use nvgsp::System;
use std::collections::BTreeMap;
use std::fs;

/// The parents of the `modprobe.d` directories. A file overrides files of the same name in later
/// ones.
const FOLDERS: [&str; 5] = ["/etc", "/run", "/usr/local/lib", "/usr/lib", "/lib"];
const COMMAND_LINE: &str = "/proc/cmdline";

/// A line such as `options nvgsp auto_bind=0`.
pub struct Line {
    pub file: String,
    command: String,
    module: String,
    pub words: Vec<String>,
}

impl Line {
    fn parse(file: &str, text: &str) -> Option<Self> {
        let mut words = text.split_whitespace().map(String::from);
        Some(Self {
            file: file.into(),
            command: words.next()?,
            module: words.next()?.replace('-', "_"),
            words: words.collect(),
        })
    }

    /// Returns whether the line applies to `module`. Of kmod's wildcards, only a final `*` is
    /// supported.
    fn is_about(&self, module: &str) -> bool {
        match self.module.strip_suffix('*') {
            Some(start) => module.starts_with(start),
            None => module == self.module,
        }
    }
}

pub struct Config(Vec<Line>);

impl Config {
    pub fn read(system: &System) -> Self {
        let mut files = BTreeMap::new();
        // depmod gathers the modules' own soft dependencies here.
        if let Ok(release) = system.read("/proc/sys/kernel/osrelease") {
            let name = "modules.softdep";
            files.insert(name.into(), format!("/lib/modules/{release}/{name}"));
        }
        for folder in FOLDERS.map(|folder| format!("{folder}/modprobe.d")) {
            for name in names(&system.path(&folder)) {
                if name.ends_with(".conf") && !name.starts_with('.') {
                    let file = format!("{folder}/{name}");
                    files.entry(name).or_insert(file);
                }
            }
        }

        let text = |file: &str| {
            let bytes = fs::read(system.path(file)).unwrap_or_default();
            String::from_utf8_lossy(&bytes).replace("\\\n", "")
        };
        let mut lines = Vec::new();
        for file in files.values() {
            lines.extend(text(file).lines().filter_map(|l| Line::parse(file, l)));
        }
        lines.extend(text(COMMAND_LINE).split_whitespace().filter_map(|word| {
            let (module, option) = word.split_once('.')?;
            Line::parse(COMMAND_LINE, &format!("options {module} {option}"))
        }));
        Self(lines)
    }

    /// Splits the configuration into the lines of `file` and the lines of all other files.
    pub fn split(self, file: &str) -> (Self, Self) {
        let (inside, outside) = self.0.into_iter().partition(|line| line.file == file);
        (Self(inside), Self(outside))
    }

    fn lines<'a>(&'a self, command: &'a str, module: &'a str) -> impl Iterator<Item = &'a Line> {
        let wanted = move |line: &&Line| line.command == command && line.is_about(module);
        self.0.iter().filter(wanted)
    }

    /// Returns the first `softdep` or `install` line for a module. kmod ignores later ones.
    pub fn first<'a>(&'a self, command: &'a str, module: &'a str) -> Option<&'a Line> {
        self.lines(command, module).next()
    }

    /// Returns the file that sets a module's parameter, and the value. If there are several,
    /// returns the last, as the kernel uses that one.
    pub fn option<'a>(&'a self, module: &'a str, name: &str) -> Option<(&'a str, &'a str)> {
        let words = self
            .lines("options", module)
            .flat_map(|line| line.words.iter().map(move |word| (&line.file, word)));
        let values = words.filter_map(|(file, word)| {
            let (key, value) = word.split_once('=').unwrap_or((word, ""));
            (key.replace('-', "_") == name).then_some((file.as_str(), value.trim_matches('"')))
        });
        values.last()
    }
}
