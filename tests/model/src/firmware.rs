// SPDX-License-Identifier: GPL-2.0

//! Loads the firmware files, with which the model compares what the driver hands to the GPU.

use std::{
    collections::BTreeMap,
    ops::Range,
    path::{Path, PathBuf},
    sync::{Arc, Mutex},
};

use object::{
    elf::{FileHeader32, FileHeader64},
    read::elf::{FileHeader, SectionHeader},
    LittleEndian,
};

use crate::{
    bytes::{digest, Fields},
    error::read_file,
    program::Program,
    Chip, Error, Family, Loader,
};

pub(crate) const VERSION: &str = "570.144";

/// The ELF file of the GSP firmware, and the place of the image in it.
pub(crate) struct Image {
    file: Vec<u8>,
    range: Range<usize>,
    pub digest: String,
}

/// The RISC-V bootloader that starts the GSP image.
pub(crate) struct Bootloader {
    pub bytes: Vec<u8>,
    pub app_version: u32,
    pub manifest_offset: u64,
    pub data_offset: u64,
    pub code_offset: u64,
}

/// The small unsigned program that fetches FWSEC on Turing and GA100.
pub(crate) struct GenericLoader {
    pub code: Vec<u8>,
    pub address: usize,
}

pub(crate) struct Booters {
    pub load: Program,
    pub unload: Program,
    pub scrubber: Option<Program>,
    pub generic: Option<GenericLoader>,
}

pub(crate) struct Fmc {
    pub image: Vec<u8>,
    pub hash: Vec<u8>,
    pub key: Vec<u8>,
    pub signature: Vec<u8>,
}

pub(crate) struct Firmware {
    pub image: Arc<Image>,
    pub signature: Vec<u8>,
    pub bootloader: Bootloader,
    pub booters: Option<Booters>,
    pub fmc: Option<Fmc>,
}

fn section<Elf: FileHeader<Endian = LittleEndian>>(
    file: &[u8],
    name: &str,
) -> Option<Range<usize>> {
    let sections = Elf::parse(file).ok()?.sections(LittleEndian, file).ok()?;
    let (_, header) = sections.section_by_name(LittleEndian, name.as_bytes())?;
    let (start, len) = header.file_range(LittleEndian)?;
    file.part(start as usize, len as usize)?;
    Some(start as usize..(start + len) as usize)
}

/// Splits a file in NVIDIA's container format into its header and its data.
pub(crate) fn unwrap(file: &[u8]) -> Option<(&[u8], &[u8])> {
    (file.word(0) == 0x10de).then_some(())?;
    Some((
        file.get(file.size(12)..)?,
        file.part(file.size(16), file.size(20))?,
    ))
}

fn booter(name: &'static str, file: &[u8]) -> Option<Program> {
    let (header, blob) = unwrap(file)?;
    let all = file.part(header.size(0), header.size(4))?;
    let each = all
        .len()
        .checked_div(file.size(header.size(24)))
        .filter(|&len| len > 0)?;
    let metadata = file.part(header.size(16), 12)?;
    let load = file.part(header.size(28), 28)?;
    let (data_at, secure_at) = (load.size(8), load.size(20));
    let program = Program {
        name,
        code: blob.part(0, secure_at + load.size(24))?.to_vec(),
        secure_at,
        data: blob.part(data_at, load.size(12))?.to_vec(),
        signatures: all.chunks_exact(each).map(<[u8]>::to_vec).collect(),
        signature_at: file.size(header.size(8)).checked_sub(data_at)?,
        // The model's chips have the file's own fuse version, which takes the first signature.
        signature: 0,
        fuse_version: metadata.word(0),
        engine_mask: metadata.word(4),
        ucode_id: metadata.word(8),
    };
    program.is_sound().then_some(program)
}

fn bootloader(file: &[u8]) -> Option<Bootloader> {
    let (header, blob) = unwrap(file)?;
    Some(Bootloader {
        bytes: blob.to_vec(),
        app_version: header.word(28),
        manifest_offset: header.word(32).into(),
        data_offset: header.word(40).into(),
        code_offset: header.word(48).into(),
    })
}

fn generic_loader(file: &[u8]) -> Option<GenericLoader> {
    let (header, blob) = unwrap(file)?;
    let code = blob.part(header.size(8), header.size(12))?.to_vec();
    Some(GenericLoader {
        code,
        address: header.size(0) << 8,
    })
}

fn fmc(file: &[u8]) -> Option<Fmc> {
    let get = |name| Some(file[section::<FileHeader32<_>>(file, name)?].to_vec());
    Some(Fmc {
        image: get("image")?,
        hash: get("hash")?,
        key: get("publickey")?,
        signature: get("signature")?,
    })
}

impl Image {
    /// Opens an image. All models in a process share one copy, since a file has up to 63 MB.
    fn open(path: &Path) -> Result<Arc<Self>, Error> {
        static OPEN: Mutex<BTreeMap<PathBuf, Arc<Image>>> = Mutex::new(BTreeMap::new());

        let key = path
            .canonicalize()
            .map_err(|cause| Error::about(path, cause))?;
        let mut open = OPEN.lock().unwrap();
        if let Some(image) = open.get(&key) {
            return Ok(image.clone());
        }
        let file = read_file(path)?;
        let range = section::<FileHeader64<_>>(&file, ".fwimage")
            .ok_or_else(|| Error::about(path, "no .fwimage section"))?;
        let image = Arc::new(Self {
            digest: digest(&[&file[range.clone()]]),
            file,
            range,
        });
        open.insert(key, image.clone());
        Ok(image)
    }

    pub fn bytes(&self) -> &[u8] {
        &self.file[self.range.clone()]
    }
}

pub(crate) fn path(directory: &Path, chip: Chip, name: &str) -> PathBuf {
    directory.join(format!("nvidia/{}/gsp/{name}-{VERSION}.bin", chip.name()))
}

/// Fails with a clear error if only a compressed copy exists, as on most distributions.
fn refuse_compressed(path: &Path) -> Result<(), Error> {
    let packed = ["bin.zst", "bin.xz"].map(|suffix| path.with_extension(suffix));
    match packed.iter().find(|packed| packed.exists()) {
        Some(packed) if !path.exists() => Err(Error::about(
            packed,
            "the model cannot read compressed files; unpack the chip's files into another directory",
        )),
        _ => Ok(()),
    }
}

pub(crate) fn parse<T>(path: &Path, parser: impl FnOnce(&[u8]) -> Option<T>) -> Result<T, Error> {
    parser(&read_file(path)?).ok_or_else(|| Error::about(path, "the file is damaged"))
}

impl Firmware {
    pub fn open(directory: &Path, chip: Chip) -> Result<Self, Error> {
        // An unsupported chip has no files of its own. A driver could only try those of its family.
        let chip = match chip.is_supported() {
            true => chip,
            false => chip.family().chip(),
        };
        let traits = chip.traits();
        let path = |name| path(directory, chip, name);
        refuse_compressed(&path("gsp"))?;
        let image = Image::open(&path("gsp"))?;
        let name = format!(".fwsignature_{}", traits.signature);
        let signature = section::<FileHeader64<_>>(&image.file, &name)
            .ok_or_else(|| Error::about(&path("gsp"), format!("no {name} section")))?;
        let booters = || {
            let generic = (traits.loader == Loader::Pio)
                .then(|| parse(&path("gen_bootloader"), generic_loader));
            let scrubber = (chip.family() == Family::Ada && path("scrubber").exists())
                .then(|| parse(&path("scrubber"), |file| booter("the scrubber", file)));
            Ok(Booters {
                scrubber: scrubber.transpose()?,
                load: parse(&path("booter_load"), |file| booter("booter_load", file))?,
                unload: parse(&path("booter_unload"), |file| booter("booter_unload", file))?,
                generic: generic.transpose()?,
            })
        };
        let has_fsp = traits.loader == Loader::Fsp;
        Ok(Self {
            signature: image.file[signature].to_vec(),
            image,
            bootloader: parse(&path("bootloader"), bootloader)?,
            booters: (!has_fsp).then(booters).transpose()?,
            fmc: has_fsp.then(|| parse(&path("fmc"), fmc)).transpose()?,
        })
    }
}
