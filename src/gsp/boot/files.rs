// SPDX-License-Identifier: GPL-2.0

//! Loads the firmware files, and reports errors for files that are missing or invalid.

use core::{ffi::CStr, fmt};

use kernel::{
    firmware::{Firmware, ModInfoBuilder},
    prelude::*,
    str::CString,
};

use crate::{
    abi::VERSION,
    gpu::{
        chip::{Boot, Falcons, Family, CHIPS},
        fail, Gpu,
    },
    sys::firmware::File,
};

const REMEDY: &str = "install firmware-nvidia-graphics or linux-firmware";

/// Identifies one of a chip's firmware files.
#[derive(Clone, Copy)]
pub(super) enum Name {
    Gsp,
    Bootloader,
    BooterLoad,
    BooterUnload,
    GenBootloader,
    Fmc,
}

impl Name {
    const fn stem(self) -> &'static str {
        match self {
            Self::Gsp => "gsp",
            Self::Bootloader => "bootloader",
            Self::BooterLoad => "booter_load",
            Self::BooterUnload => "booter_unload",
            Self::GenBootloader => "gen_bootloader",
            Self::Fmc => "fmc",
        }
    }

    const fn needed_by(family: &Family) -> &'static [Self] {
        use Name::*;
        match (family.boot, family.falcons) {
            (Boot::Fsp(_), _) => &[Gsp, Bootloader, Fmc],
            (_, Falcons::Ampere) => &[Gsp, Bootloader, BooterLoad, BooterUnload],
            (_, Falcons::Turing) => &[Gsp, Bootloader, BooterLoad, BooterUnload, GenBootloader],
        }
    }

    /// Returns the file's path under `/lib/firmware`, as pieces to concatenate.
    const fn path(self, directory: &'static str) -> [&'static str; 7] {
        [
            "nvidia/",
            directory,
            "/gsp/",
            self.stem(),
            "-",
            VERSION,
            ".bin",
        ]
    }

    fn display(self, gpu: &Gpu) -> impl fmt::Display {
        struct Joined([&'static str; 7]);

        impl fmt::Display for Joined {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                self.0.iter().try_for_each(|piece| f.write_str(piece))
            }
        }
        Joined(self.path(gpu.chip.directory))
    }

    fn request<T>(self, gpu: &Gpu, request: impl FnOnce(&CStr) -> Result<T>) -> Result<T> {
        let path = self.display(gpu);
        request(&CString::try_from_fmt(format_args!("{path}"))?).map_err(|err| match err {
            err if err == ENOMEM => fail!(gpu, err, "out of memory for {path}"),
            err if err == EFBIG => self.refuse(
                gpu,
                format_args!("the file is too large to be version {VERSION}"),
            ),
            err => fail!(gpu, err, "cannot load {path} ({err:?}): {REMEDY}"),
        })
    }

    /// Loads the file.
    pub(super) fn load(self, gpu: &Gpu) -> Result<Firmware> {
        self.request(gpu, |path| Firmware::request_nowarn(path, gpu.dev()))
    }

    /// Loads the file at offset `start` of a new buffer of `size` bytes.
    pub(super) fn load_at(self, gpu: &Gpu, start: usize, size: usize) -> Result<File> {
        self.request(gpu, |path| File::read(&gpu.pci, path, start, size))
    }

    /// Logs that the file is invalid because of `cause`, and returns `EINVAL`.
    pub(super) fn refuse(self, gpu: &Gpu, cause: impl fmt::Display) -> Error {
        fail!(
            gpu,
            EINVAL,
            "{}: {cause}; {REMEDY} again",
            self.display(gpu)
        )
    }
}

/// Lists every chip's files for `modinfo`.
pub(crate) struct Declaration<const N: usize>;

impl<const N: usize> Declaration<N> {
    /// Builds the module's list of firmware files. `module_firmware!` calls this.
    pub(crate) const fn create(module: &'static CStr) -> ModInfoBuilder<N> {
        let mut builder = ModInfoBuilder::new(module);
        let mut chips = CHIPS;
        while let [(_, directory, family), other_chips @ ..] = chips {
            let mut names = Name::needed_by(family);
            while let [name, other_names @ ..] = names {
                builder = builder.new_entry();
                let mut pieces: &[&str] = &name.path(directory);
                while let [piece, other_pieces @ ..] = pieces {
                    builder = builder.push(piece);
                    pieces = other_pieces;
                }
                names = other_names;
            }
            chips = other_chips;
        }
        builder
    }
}
