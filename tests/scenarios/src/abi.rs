// SPDX-License-Identifier: GPL-2.0

//! Checks that `Documentation/ABI/testing` lists exactly the files that the driver creates.

use crate::card::Card;
use anyhow::{bail, ensure, Context, Result};
use std::{collections::BTreeSet, fs};
use vm::{parts::checkout, Guest, Suite};

/// The fields that every ABI entry must have after its `What:` lines, in this order.
const TAGS: [&str; 4] = ["Date", "KernelVersion", "Contact", "Description"];

pub fn register(suite: &mut Suite) {
    suite.stock("files", files);
}

/// Returns the files that the ABI page `text` describes, each as its path and access, like "PATH
/// (RO)".
fn entries(text: &str) -> Result<Vec<String>> {
    let mut files = Vec::new();
    for entry in text.replace("\n\nWhat:", "\0What:").split('\0') {
        let fields = entry.lines().filter(|line| !line.starts_with('\t'));
        let fields = fields.filter_map(|line| line.split_once(':'));
        let (paths, others): (Vec<_>, Vec<_>) = fields.partition(|(tag, _)| *tag == "What");
        let complete = !paths.is_empty() && others.iter().map(|(tag, _)| *tag).eq(TAGS);
        ensure!(complete, "an entry needs What and {TAGS:?}:\n{entry}");
        let description = entry.split("Description:").nth(1).unwrap_or_default();
        let access = description.split_whitespace().next().unwrap_or_default();
        let file = |(_, path): &(&str, &str)| format!("{} {access}", path.trim());
        files.extend(paths.iter().map(file));
    }
    Ok(files)
}

fn described() -> Result<BTreeSet<String>> {
    let mut files = BTreeSet::new();
    for page in fs::read_dir(checkout().join("Documentation/ABI/testing"))? {
        let path = page?.path();
        let found = entries(&fs::read_to_string(&path)?);
        files.extend(found.with_context(|| path.display().to_string())?);
    }
    Ok(files)
}

fn files(guest: &Guest) -> Result<()> {
    let card = Card::start(guest, "gh100", "")?;
    let (sysfs, address) = (&card.gpu.sysfs, &card.gpu.address);
    // Leave out `uevent` and `power`, which the kernel's driver core creates.
    let listing = guest.sh(format!(
        "stat -c '%n %a' $(find {sysfs}/nvgsp {sysfs}/hwmon /sys/module/nvgsp/parameters \
         /sys/kernel/debug/nvgsp -type f ! -name uevent ! -path '*/power/*')"
    ))?;
    let hwmon = guest.sh(format!("ls {sysfs}/hwmon"))?;
    let listing = listing.replace(address, "<address>");
    let mut made = BTreeSet::new();
    for line in listing.replace(&hwmon, "hwmon<i>").lines() {
        let in_debugfs = line.starts_with("/sys/kernel/debug");
        made.insert(match (line.split_once(' '), in_debugfs) {
            (Some((path, "444")), false) | (Some((path, "400")), true) => format!("{path} (RO)"),
            (Some((path, "200")), false) => format!("{path} (WO)"),
            (Some((path, "644")), false) => format!("{path} (RW)"),
            _ => bail!("the manual says otherwise of who may use {line}"),
        });
    }

    let described = described()?;
    let (missing, gone) = (&made - &described, &described - &made);
    ensure!(
        missing.is_empty() && gone.is_empty(),
        "Documentation/ABI/testing lacks {missing:#?}, and describes in vain {gone:#?}"
    );
    Ok(())
}
