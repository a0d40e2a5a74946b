// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Files and folders that others may use at any moment.

use std::fs::{self, File, Permissions};
use std::io::{self, Write};
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::sync::atomic::{AtomicU32, Ordering};

/// Locks, and notes of where a function was. Like a binding, they last until the next boot.
pub(crate) const RUN: &str = "/run/gspctl";

/// The last part of a link's target.
pub fn link_name(link: &Path) -> Option<String> {
    Some(fs::read_link(link).ok()?.file_name()?.to_str()?.into())
}

/// The names in a folder, in order. One that cannot be read has none.
pub fn names(folder: &Path) -> Vec<String> {
    let entries = fs::read_dir(folder).into_iter().flatten().flatten();
    let mut names: Vec<_> = entries
        .filter_map(|entry| entry.file_name().into_string().ok())
        .collect();
    names.sort();
    names
}

/// A new folder that only its owner can enter, and that goes when the result is dropped.
pub fn private_folder() -> io::Result<tempfile::TempDir> {
    let mut builder = tempfile::Builder::new();
    builder
        .prefix("nvgsp-")
        .permissions(Permissions::from_mode(0o700));
    builder.tempdir()
}

/// Replaces a file in one step, so that a reader or a crash finds the old contents or the new.
/// Anyone may read it.
pub fn replace(path: &Path, contents: &str) -> io::Result<()> {
    static DRAFTS: AtomicU32 = AtomicU32::new(0);

    // A rename would put a plain file in the place of /dev/null, or of a link.
    let path = &path.canonicalize().unwrap_or(path.into());
    if fs::metadata(path).is_ok_and(|old| !old.is_file()) {
        return fs::write(path, contents);
    }
    let mut draft = path.as_os_str().to_owned();
    let number = DRAFTS.fetch_add(1, Ordering::Relaxed);
    draft.push(format!(".{}.{number}.new", std::process::id()));
    let mut file = File::create_new(&draft)?;
    file.set_permissions(Permissions::from_mode(0o644))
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
