// SPDX-License-Identifier: GPL-2.0

//! `check-imports CRATE...`: fails if a crate's modules import each other in a cycle, if one of its
//! commands imports another command, or if it uses code from `tests/`. Cargo itself already forbids
//! cycles between crates.

mod paths;

use paths::{mentions, Mention};
use std::collections::{BTreeMap, BTreeSet};
use std::{env, fs, io, path::Path, process::ExitCode};

/// A module's path below the crate's root.
type Module = Vec<String>;

struct Crate(BTreeMap<Module, Vec<Mention>>);

impl Crate {
    /// Returns the module that defines the item which module `from` refers to as `path`, or `None`
    /// if the item is in another crate.
    fn resolve(&self, from: &Module, path: &[String], depth: u32) -> Option<Module> {
        let mut module = from.clone();
        for (index, segment) in path.iter().enumerate() {
            let child = [&module[..], std::slice::from_ref(segment)].concat();
            let imported = |m: &&Mention| m.binds.as_ref() == Some(segment) && m.segments.len() > 1;
            match segment.as_str() {
                "crate" => module.clear(),
                "super" => drop(module.pop()),
                "self" => {}
                _ if self.0.contains_key(&child) => module = child,
                _ => {
                    let import = self.0.get(&module)?.iter().find(imported);
                    let Some(import) = import.filter(|_| depth > 0) else {
                        return (index > 0).then_some(module);
                    };
                    let path = [&import.segments, &path[index + 1..]].concat();
                    return self.resolve(&module, &path, depth - 1);
                }
            }
        }
        Some(module)
    }

    fn imports(&self, from: &Module) -> BTreeSet<Module> {
        let needed = self
            .0
            .get(from)
            .into_iter()
            .flatten()
            .filter(|m| !m.exported);
        let targets = needed.filter_map(|mention| self.resolve(from, &mention.segments, 8));
        targets.filter(|target| target != from).collect()
    }

    /// Searches depth first for an import cycle, starting from the last module in `trail`. `done`
    /// holds the modules that are known to lead to no cycle.
    fn find_cycle(
        &self,
        trail: &mut Vec<Module>,
        done: &mut BTreeSet<Module>,
    ) -> Option<Vec<Module>> {
        for next in self.imports(trail.last()?) {
            if let Some(start) = trail.iter().position(|module| *module == next) {
                return Some([&trail[start..], &[next]].concat());
            }
            if !done.contains(&next) {
                trail.push(next);
                if let Some(circle) = self.find_cycle(trail, done) {
                    return Some(circle);
                }
            }
        }
        done.extend(trail.pop());
        None
    }

    fn complaints(&self) -> Vec<String> {
        let name = |module: &Module| [&["crate".into()], &module[..]].concat().join("::");
        let command = |module: &Module| match &module[..] {
            [folder, command, ..] if folder == "commands" => Some(command.clone()),
            _ => None,
        };
        let mut complaints = Vec::new();
        for from in self.0.keys().filter(|module| command(module).is_some()) {
            let is_other = |to: &Module| to.first() == from.first() && command(to) != command(from);
            let others = self.imports(from).into_iter().filter(is_other);
            complaints.extend(others.map(|to| format!("{} imports {}", name(from), name(&to))));
        }
        let mut done = BTreeSet::new();
        let circle = self
            .0
            .keys()
            .find_map(|start| self.find_cycle(&mut vec![start.clone()], &mut done));
        let names = circle.map(|circle| circle.iter().map(name).collect::<Vec<_>>());
        complaints.extend(names.map(|names| format!("a circle: {}", names.join(" -> "))));
        complaints
    }
}

/// Reads the Rust files under `folder` into `found`, leaving out `tests` and `bin`.
fn sources(folder: &Path, module: &[String], found: &mut Vec<(Module, String)>) -> io::Result<()> {
    for entry in fs::read_dir(folder)? {
        let path = entry?.path();
        let stem = path.file_stem().unwrap_or_default().to_string_lossy();
        let mut module = module.to_vec();
        match &*stem {
            "tests" | "bin" => continue,
            "lib" | "main" | "mod" => {}
            _ => module.push(stem.into()),
        }
        if path.is_dir() {
            sources(&path, &module, found)?;
        } else if path.extension().is_some_and(|extension| extension == "rs") {
            found.push((module, fs::read_to_string(&path)?));
        }
    }
    Ok(())
}

fn check(manifest: &str, files: &[(Module, String)]) -> Vec<String> {
    let modules = files
        .iter()
        .map(|(module, text)| (module.clone(), mentions(text)));
    let mut complaints = Crate(modules.collect()).complaints();
    if manifest.contains("../tests/") || files.iter().any(|(_, text)| text.contains("#[path")) {
        complaints.push("it takes code from tests/, or by #[path]".into());
    }
    complaints
}

fn main() -> io::Result<ExitCode> {
    let mut status = ExitCode::SUCCESS;
    for folder in env::args().skip(1) {
        let mut files = Vec::new();
        sources(&Path::new(&folder).join("src"), &[], &mut files)?;
        for complaint in check(&fs::read_to_string(format!("{folder}/Cargo.toml"))?, &files) {
            eprintln!("{folder}: {complaint}");
            status = ExitCode::FAILURE;
        }
    }
    Ok(status)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn complaints(a: &str, b: &str) -> String {
        let files = [
            ("", "pub use commands::b::Thing;"),
            ("commands", ""),
            ("commands a", a),
            ("commands b", ""),
            ("view", b),
        ];
        let module = |name: &str| name.split_whitespace().map(String::from).collect();
        check("", &files.map(|(name, text)| (module(name), text.into()))).join("\n")
    }

    #[test]
    fn a_command_is_found_however_it_is_named() {
        for source in [
            "use super::b;",
            "use crate::{view, commands::{b::{self as c, f}}};",
            "use crate::Thing;",
            "fn f() { let _ = ('\"', r#\"\"\"#); crate::commands::b::g::<u8>() }",
        ] {
            assert_eq!(
                complaints(source, ""),
                "crate::commands::a imports crate::commands::b"
            );
        }
        assert_ne!(complaints("use crate::commands::*;", ""), "");
        assert_eq!(
            complaints(
                "// super::b\nconst A: &str = \"\\\" super::b\"; use std::b;",
                ""
            ),
            ""
        );
    }

    #[test]
    fn a_cycle_is_reported() {
        assert_eq!(complaints("use crate::view::f;", "use crate::Thing;"), "");
        assert_eq!(
            complaints(
                "use crate::view::f;",
                "use super::commands; fn f(_: commands::a::Args) {}"
            ),
            "a circle: crate::commands::a -> crate::view -> crate::commands::a"
        );
    }

    #[test]
    fn code_from_the_tests_is_found() {
        assert_eq!(check("vm = { path = \"../../tests/vm\" }", &[]).len(), 1);
        assert_ne!(complaints("#[path = \"x\"] mod x;", ""), "");
    }
}
