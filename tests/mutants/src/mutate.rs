// SPDX-License-Identifier: GPL-2.0

//! Builds one copy of the driver that contains every mutant. A module parameter selects the mutant
//! that is active.

use crate::table::Mutant;
use anyhow::{bail, ensure, Context, Result};
use std::collections::BTreeMap;
use std::fs;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::process::Command;
use vm::parts::{self, checkout};

/// The message that the mutated driver logs when it first executes the active mutant.
pub const REACHED: &str = "the mutant was reached";

/// The definition of `mutant!`, which is inserted before the mutated driver's first module. It is a
/// macro and not a plain `if`, because the code that it replaces is often a statement.
const SWITCH: &str = "
extern \"C\" {
    fn nvgsp_is_mutant(number: u32) -> bool;
}
macro_rules! mutant {
    ($number:literal, $wrong:expr, $right:expr) => {
        match unsafe { $crate::nvgsp_is_mutant($number) } {
            true => $wrong,
            false => $right,
        }
    };
}
";

/// Returns the byte range in `source` of the expression that `pattern` selects. [`Mutant::text`]
/// describes the pattern.
fn locate(source: &str, pattern: &str) -> Result<Range<usize>> {
    let solid = |&(_, letter): &(usize, char)| !letter.is_whitespace();
    let (mut dense, mut offsets) = (String::new(), Vec::new());
    for (offset, letter) in source.char_indices().filter(solid) {
        dense.push(letter);
        offsets.extend(offset..offset + letter.len_utf8());
    }

    let pattern: String = pattern.split_whitespace().collect();
    let (before, expression) = match pattern.split('`').collect::<Vec<_>>()[..] {
        [whole] => (0, whole.len()),
        [before, marked, _] => (before.len(), marked.len()),
        _ => bail!("its backquotes are not a pair"),
    };
    let pattern = pattern.replace('`', "");
    let found: Vec<_> = dense.match_indices(&pattern).collect();
    let [(at, _)] = found[..] else {
        bail!("its text occurs {} times", found.len());
    };
    Ok(offsets[at + before]..offsets[at + before + expression - 1] + 1)
}

/// Returns `source` with each mutant's expression wrapped in `mutant!`, under the number given with
/// it. One mutant's expression may lie inside another's.
fn mutate(source: &str, mutants: &[(usize, &Mutant)]) -> Result<String> {
    let (mut insertions, mut lost) = (Vec::new(), Vec::new());
    for (number, mutant) in mutants {
        match locate(source, mutant.text) {
            Ok(span) => {
                let opening = format!("mutant!({number}, {}, ", mutant.replacement);
                // Sort so that, at the same offset, closing parentheses come first, and then the
                // openings from the outermost to the innermost.
                insertions.push((span.start, usize::MAX - span.len(), opening));
                insertions.push((span.end, 0, ")".into()));
            }
            Err(error) => lost.push(format!("{}: {error} in {}", mutant.name, mutant.file)),
        }
    }
    ensure!(lost.is_empty(), "{}", lost.join("\n"));
    insertions.sort();
    let mut text = source.to_owned();
    for (offset, _, insertion) in insertions.iter().rev() {
        text.insert_str(*offset, insertion);
    }
    Ok(text)
}

/// Returns the mutated text of each file under `src` that changes. Mutants are numbered from 1.
pub fn mutated_files(table: &[Mutant]) -> Result<BTreeMap<&'static str, String>> {
    let mut by_file = BTreeMap::from([("nvgsp.rs", Vec::new())]);
    for (number, mutant) in (1..).zip(table) {
        let mutants = by_file.entry(mutant.file).or_default();
        mutants.push((number, mutant));
    }
    let (mut files, mut errors) = (BTreeMap::new(), Vec::new());
    for (file, mutants) in by_file {
        let source = fs::read_to_string(checkout().join("src").join(file));
        let source = source.with_context(|| format!("cannot read src/{file}"));
        match source.and_then(|source| mutate(&source, &mutants)) {
            Ok(text) => drop(files.insert(file, text)),
            Err(error) => errors.push(format!("{error:#}")),
        }
    }
    let errors = errors.join("\n");
    ensure!(errors.is_empty(), "mutants no longer apply:\n{errors}");

    let root = files.entry("nvgsp.rs").or_default();
    let first_module = root.find("\nmod ").context("the crate has no module")?;
    root.insert_str(first_module, SWITCH);
    files.insert("sys/mutant.c", include_str!("switch.c").into());
    Ok(files)
}

fn run(command: &mut Command) -> Result<()> {
    let status = command.current_dir(checkout()).status()?;
    ensure!(status.success(), "{command:?} failed");
    Ok(())
}

/// Builds the mutated module for the stock kernel in the directory `work`, and returns its path.
pub fn build(table: &[Mutant], work: &Path) -> Result<PathBuf> {
    let (copy, out) = (work.join("source"), work.join("out"));
    if copy.exists() {
        fs::remove_dir_all(&copy)?;
    }
    fs::create_dir_all(&copy)?;
    let sources = [
        "Cargo.toml",
        "Kbuild",
        "Kconfig",
        "bindings",
        "scripts",
        "src",
    ];
    run(Command::new("cp").arg("-a").args(sources).arg(&copy))?;
    for (file, text) in mutated_files(table)? {
        fs::write(copy.join("src").join(file), text)?;
    }

    let in_root = || Command::new(checkout().join("scripts/in-root"));
    run(in_root()
        .arg(copy.join("scripts/kbuild"))
        .args([&parts::entry("stock-kernel")?, &out])
        .args(["KRUSTFLAGS=-Awarnings", "modules"]))
    .context("the mutants do not compile")?;
    // Strip the module, to speed up loading it once for each mutant.
    let (built, module) = (out.join("nvgsp.ko"), work.join("nvgsp.ko"));
    run(in_root()
        .args(["strip", "-g", "-o"])
        .args([&module, &built]))?;
    Ok(module)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn apply(source: &str, changes: &[(&'static str, &'static str)]) -> Result<String> {
        let mutant = |&(text, replacement)| Mutant::new("name", "", "file", text, replacement);
        let mutants: Vec<_> = changes.iter().map(mutant).collect();
        mutate(source, &(1..).zip(&mutants).collect::<Vec<_>>())
    }

    #[test]
    fn mutants_nest_and_ignore_layout() {
        let changes = [("a(`b`)", "0"), ("a(b).c()", "()"), ("`a(b)`.c", "d")];
        assert_eq!(
            apply("é; a(b)\n    .c();", &changes).unwrap(),
            "é; mutant!(2, (), mutant!(3, d, a(mutant!(1, 0, b)))\n    .c());"
        );
    }

    #[test]
    fn a_text_must_occur_once() {
        for (text, count) in [("a()", "2 times"), ("b()", "0 times")] {
            let error = apply("a(); a();", &[(text, "()")]).unwrap_err();
            assert!(error.to_string().contains(count), "{error}");
        }
    }
}
