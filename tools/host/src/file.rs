// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Helpers for files and directories that other processes may read at any moment.

use std::fs::{self, File, Permissions};
use std::io::{self, Write};
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::sync::atomic::{AtomicU32, Ordering};

/// The directory for locks, and for notes of each PCI function's previous driver. Like a driver's
/// binding, its contents last until the host reboots.
pub(crate) const RUN: &str = "/run/gspctl";

/// Returns the last component of a symlink's target.
pub fn link_name(link: &Path) -> Option<String> {
    Some(fs::read_link(link).ok()?.file_name()?.to_str()?.into())
}

/// Returns the sorted names in a directory. An unreadable directory counts as empty.
pub fn names(folder: &Path) -> Vec<String> {
    let entries = fs::read_dir(folder).into_iter().flatten().flatten();
    let mut names: Vec<_> = entries
        .filter_map(|entry| entry.file_name().into_string().ok())
        .collect();
    names.sort();
    names
}

/// Creates a temporary directory that only its owner can enter. Dropping the result removes it.
pub fn private_folder() -> io::Result<tempfile::TempDir> {
    let mut builder = tempfile::Builder::new();
    builder
        .prefix("nvgsp-")
        .permissions(Permissions::from_mode(0o700));
    builder.tempdir()
}

/// Replaces a file atomically, so that a reader or a crash sees either the old or the new contents.
/// The new file is world-readable.
pub fn replace(path: &Path, contents: &str) -> io::Result<()> {
    replace_with(path, contents, Permissions::from_mode(0o644))
}

/// Replaces a file in one step, as [`replace`] does, and gives the file these `permissions`.
pub fn replace_with(path: &Path, contents: &str, permissions: Permissions) -> io::Result<()> {
    static DRAFTS: AtomicU32 = AtomicU32::new(0);

    // Follow symlinks and write special files in place, since a rename would replace /dev/null
    // itself.
    let path = &path.canonicalize().unwrap_or(path.into());
    if fs::metadata(path).is_ok_and(|old| !old.is_file()) {
        return fs::write(path, contents);
    }
    let mut draft = path.as_os_str().to_owned();
    let number = DRAFTS.fetch_add(1, Ordering::Relaxed);
    draft.push(format!(".{}.{number}.new", std::process::id()));
    let mut file = File::create_new(&draft)?;
    file.set_permissions(permissions)
        .and_then(|()| file.write_all(contents.as_bytes()))
        .and_then(|()| file.sync_all())
        .and_then(|()| fs::rename(&draft, path))
        .inspect_err(|_| {
            let _ = fs::remove_file(&draft);
        })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_link_stays_a_link_and_no_draft_is_left() {
        let folder = tempfile::tempdir().unwrap();
        let [file, link] = ["file", "link"].map(|name| folder.path().join(name));
        replace(&file, "old").unwrap();
        std::os::unix::fs::symlink(&file, &link).unwrap();
        replace(&link, "new").unwrap();
        assert!(link.is_symlink());
        assert_eq!(fs::read_to_string(file).unwrap(), "new");
        assert_eq!(fs::read_dir(&folder).unwrap().count(), 2);
    }
}
