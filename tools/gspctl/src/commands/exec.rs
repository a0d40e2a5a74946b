// SPDX-License-Identifier: GPL-2.0

//! `gspctl exec`: runs a program with nvgsp's NVML library.

use crate::{output::Output, select::Target};
use nvgsp_host::failure::{Failure, Kind, Result};
use std::ffi::{OsStr, OsString};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::{env, io, process};

const LIBRARY: &str = "libnvidia-ml.so.1";
const SEARCH_PATH: &str = "LD_LIBRARY_PATH";

#[derive(clap::Args)]
pub struct Args {
    /// The program and its arguments
    #[arg(required = true, trailing_var_arg = true, value_name = "PROGRAM")]
    line: Vec<OsString>,
}

/// Replaces this process with the program. Returns only if the program cannot be started.
pub fn run(target: Target<'_>, Args { line }: &Args) -> Result<Output> {
    let ([], [program, arguments @ ..]) = (target.chosen(), &line[..]) else {
        let message = "exec takes no --gpu: the program sees every GPU that is bound to nvgsp";
        return Err(Failure::new(Kind::Usage, message));
    };
    let gspctl = env::current_exe()
        .map_err(|error| Failure::io("read", "/proc/self/exe".as_ref(), &error))?;
    let path = search_path(&library_folder(&gspctl)?, env::var_os(SEARCH_PATH))?;
    let error = process::Command::new(program)
        .args(arguments)
        .env(SEARCH_PATH, path)
        .exec();
    Err(cannot_run(program, &error))
}

fn cannot_run(program: &OsStr, error: &io::Error) -> Failure {
    Failure::new(Kind::Usage, format!("cannot run {program:?}: {error}"))
}

/// Finds the directory of the NVML library, given gspctl's own path: `../lib/nvgsp` in an
/// installation, or gspctl's own directory in a build.
fn library_folder(gspctl: &Path) -> Result<PathBuf> {
    let own = gspctl.parent().unwrap_or(gspctl);
    let installed = own.parent().unwrap_or(own).join("lib/nvgsp");
    let folders = [installed.as_path(), own];
    let found = folders.iter().find(|folder| folder.join(LIBRARY).is_file());
    found.map(PathBuf::from).ok_or_else(|| {
        let [installed, own] = folders.map(Path::display);
        let message = format!("{LIBRARY} is neither in {installed} nor in {own}");
        Failure::new(Kind::Failed, message).hint("build it with `make nvml`, and install again")
    })
}

fn search_path(folder: &Path, before: Option<OsString>) -> Result<OsString> {
    if folder.to_string_lossy().contains([':', ';', '$']) {
        let message = format!("the loader cannot search {folder:?}, which has a :, ; or $ in it");
        return Err(Failure::new(Kind::Failed, message).hint("install gspctl elsewhere"));
    }
    let mut path = OsString::from(folder);
    // Avoid an empty entry, which the dynamic loader would read as the current directory.
    if let Some(before) = before.filter(|before| !before.is_empty()) {
        path.push(":");
        path.push(before);
    }
    Ok(path)
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::fs;

    #[test]
    fn the_library_is_found_installed_or_built() {
        let prefix = tempfile::tempdir().unwrap();
        let gspctl = prefix.path().join("bin/gspctl");
        let missing = library_folder(&gspctl).unwrap_err();
        assert!(missing.message.contains("lib/nvgsp"), "{missing:?}");
        for folder in ["bin", "lib/nvgsp"].map(|name| prefix.path().join(name)) {
            fs::create_dir_all(&folder).unwrap();
            fs::write(folder.join(LIBRARY), "").unwrap();
            assert_eq!(library_folder(&gspctl).unwrap(), folder);
        }
    }

    #[test]
    fn the_folder_goes_first_and_no_entry_is_empty() {
        let path = |folder: &str, before: Option<&str>| {
            search_path(folder.as_ref(), before.map(OsString::from))
        };
        assert_eq!(path("/a", None).unwrap(), "/a");
        assert_eq!(path("/a", Some("")).unwrap(), "/a");
        assert_eq!(path("/a", Some("/b:/c")).unwrap(), "/a:/b:/c");
        assert!(path("/a:b", None).is_err());
    }
}
