// SPDX-License-Identifier: GPL-2.0

//! Checks the data that the driver prepares for the GSP: the WPR metadata, the firmware image, the
//! LIBOS arguments and the first commands.

use std::sync::Arc;

use crate::{
    bytes::{Fields, PAGE},
    config::{Cpu, Platform},
    error::{demand, expect, expect_bytes, CheckResult},
    firmware::{Firmware, Image, VERSION},
    memory::Memory,
    pci::{ConfigSpace, LINK_CAPABILITIES},
    queue::Queue,
    Chip, Family, Layout,
};

/// A comparison of the whole firmware image, which is too slow to run during a register access.
pub(crate) struct ImageCheck {
    root: u64,
    image: Arc<Image>,
    memory: Arc<Memory>,
}

impl ImageCheck {
    /// Returns the first `count` entries of the page tables that are stored in `pages`.
    fn entries(&self, level: u32, pages: &[u64], count: usize) -> CheckResult<Vec<u64>> {
        let what = format!("level {level} of the radix-3 tables");
        let mut entries = Vec::with_capacity(count);
        for &page in pages {
            demand!(
                page % PAGE as u64 == 0,
                "a page of {what} is at {page:#x}, which is unaligned"
            );
            let table = self
                .memory
                .read(&what, page, 8 * (count - entries.len()).min(PAGE / 8))?;
            entries.extend(table.chunks(8).map(|entry| entry.quad(0)));
        }
        Ok(entries)
    }

    pub fn run(&self) -> CheckResult {
        let image = self.image.bytes();
        let count = image.len().div_ceil(PAGE);
        let middle = self.entries(0, &[self.root], 1)?;
        let tables = self.entries(1, &middle, count.div_ceil(PAGE / 8))?;
        let pages = self.entries(2, &tables, count)?;
        let mut buffer = [0; PAGE];
        for (index, (&page, wanted)) in pages.iter().zip(image.chunks(PAGE)).enumerate() {
            demand!(
                page % PAGE as u64 == 0,
                "page {index} of the GSP image is at {page:#x}, which is unaligned"
            );
            let found = &mut buffer[..wanted.len()];
            self.memory.read_into("the GSP image", page, found)?;
            if found != wanted {
                return expect_bytes(&format!("page {index} of the GSP image"), found, wanted);
            }
        }
        Ok(())
    }
}

/// Checks the WPR metadata and everything it points to. The image's bytes are left to the returned
/// [`ImageCheck`].
pub(crate) fn check_meta(
    meta: &[u8],
    plan: &Layout,
    firmware: &Firmware,
    memory: &Arc<Memory>,
) -> CheckResult<(Layout, ImageCheck)> {
    let bootloader = &firmware.bootloader;
    for (what, at, wanted) in [
        ("magic", 0, 0xdc3a_ae21_371a_60b3),
        ("revision", 8, 1),
        ("image size", 24, firmware.image.bytes().len() as u64),
        ("bootloader size", 40, bootloader.bytes.len() as u64),
        ("bootloader code offset", 48, bootloader.code_offset),
        ("bootloader data offset", 56, bootloader.data_offset),
        ("bootloader manifest offset", 64, bootloader.manifest_offset),
        ("signature size", 80, firmware.signature.len() as u64),
        ("boot count", 200, 0),
        ("verified mark", 248, 0),
    ] {
        expect(&format!("the WPR meta's {what}"), meta.quad(at), wanted)?;
    }
    for (what, at, wanted) in [
        ("the GSP bootloader", 32, &bootloader.bytes),
        ("the GSP image's signature", 72, &firmware.signature),
    ] {
        demand!(
            meta.quad(at) % 256 == 0,
            "{what} is at {:#x}, not aligned for falcon DMA",
            meta.quad(at)
        );
        expect_bytes(
            what,
            &memory.read(what, meta.quad(at), wanted.len())?,
            wanted,
        )?;
    }
    let layout = plan.check(meta, firmware.fmc.is_some())?;
    Ok((
        layout,
        ImageCheck {
            root: meta.quad(16),
            image: firmware.image.clone(),
            memory: memory.clone(),
        },
    ))
}

/// Checks the flags in the WPR metadata, and returns whether they ask for boosted clocks.
pub(crate) fn check_flags(meta: &[u8], margin: u64, has_fsp: bool) -> CheckResult<bool> {
    let boost = meta.byte(241) & usize::from(!has_fsp);
    expect("the WPR meta's count of partitions", meta.byte(240), 0)?;
    expect(
        "the byte of flags in the WPR meta",
        meta.byte(241),
        usize::from(margin > 0) << 1 | boost,
    )?;
    Ok(boost != 0)
}

/// Returns the address and size of the crash report queue, if the WPR metadata provides one.
pub(crate) fn crash_buffer(
    meta: &[u8],
    chip: Chip,
    memory: &Memory,
) -> CheckResult<Option<(u64, u32)>> {
    let (address, size) = (meta.quad(224), meta.word(232));
    if (address, size) == (0, 0) {
        return Ok(None);
    }
    demand!(
        chip.family() == Family::Gb20x,
        "the WPR meta provides a crash queue, which only GB20x supports"
    );
    demand!(
        (address | u64::from(size)) % 0x400 == 0 && (1..=1 << 20).contains(&size),
        "the crash queue has {size:#x} bytes at {address:#x}, which are not 1 to 1024 whole KiB"
    );
    memory.read("the crash queue", address, size as usize)?;
    Ok(Some((address, size)))
}

/// One of the firmware's log buffers.
pub(crate) struct Log {
    pub name: &'static str,
    pub address: u64,
    pub size: u64,
    put: u64,
}

impl Log {
    fn open(name: &'static str, address: u64, size: u64, memory: &Memory) -> CheckResult<Self> {
        let pages = size / PAGE as u64;
        demand!(
            (address | size) % PAGE as u64 == 0 && (1..512).contains(&pages),
            "{name} has {size:#x} bytes at {address:#x}, which are not 1 to 511 whole pages"
        );
        let head = memory.read(name, address, 8 + 8 * pages as usize)?;
        expect(&format!("{name}'s put counter"), head.quad(0), 0)?;
        for page in 0..pages {
            let entry = head.quad(8 + 8 * page as usize);
            expect(
                &format!("entry {page} of {name}'s page list"),
                entry,
                address + page * PAGE as u64,
            )?;
        }
        Ok(Self {
            name,
            address,
            size,
            put: 0,
        })
    }

    /// Appends text to the log. Real records are binary, and only NVIDIA can decode them.
    pub fn append(&mut self, text: &str, memory: &Memory) -> CheckResult {
        for chunk in text.as_bytes().chunks(8) {
            let mut word = [0; 8];
            word[..chunk.len()].copy_from_slice(chunk);
            memory.write(
                "a log buffer",
                self.address + 8 + 8 * self.put % (self.size - 8),
                &word,
            )?;
            self.put += 1;
        }
        memory.write("a log buffer", self.address, &self.put.to_le_bytes())
    }
}

/// Checks the LIBOS table, and opens the logs and the queues that it points to.
pub(crate) fn open_libos(
    address: u64,
    has_kernel_log: bool,
    memory: &Memory,
) -> CheckResult<(Vec<Log>, Queue)> {
    demand!(
        address != 0,
        "the GSP was started without the LIBOS table's address"
    );
    let table = memory.read("the LIBOS table", address, PAGE)?;
    let find = |name: &str| {
        let id = name
            .bytes()
            .fold(0, |id, letter| id << 8 | u64::from(letter));
        table
            .chunks(32)
            .take_while(|entry| entry.quad(0) != 0)
            .find(|entry| entry.quad(0) == id)
    };
    let region = |name: &str| {
        let Some(entry) = find(name) else {
            return Err(format!("the LIBOS table has no {name}"));
        };
        demand!(
            entry.field(24) == [1, 1],
            "the LIBOS table does not give {name} as contiguous host memory"
        );
        Ok((entry.quad(8), entry.quad(16)))
    };
    let mut names = vec!["LOGINIT", "LOGINTR", "LOGRM"];
    for name in ["LOGMNOC", "LOGKRNL"] {
        if find(name).is_some() {
            names.push(name);
        }
    }
    demand!(
        has_kernel_log || !names.contains(&"LOGKRNL"),
        "the LIBOS table has LOGKRNL, which LIBOS 2 does not write"
    );
    let logs = names.into_iter().map(|name| {
        let (address, size) = region(name)?;
        Log::open(name, address, size, memory)
    });
    let logs = logs.collect::<CheckResult<_>>()?;

    let (address, size) = region("RMARGS")?;
    demand!(size >= 72, "RMARGS has {size} bytes, but needs 72");
    let arguments = memory.read("RMARGS", address, 72)?;
    demand!(
        arguments.quad(32) == 0 && arguments.byte(40) == 0,
        "RMARGS asks to resume from a saved state, but this is a cold boot"
    );
    expect("RMARGS's DMEM stack flag", arguments.byte(48), 1)?;
    Ok((logs, Queue::open(&arguments, memory)?))
}

pub(crate) fn check_system_info(info: &[u8], config: &ConfigSpace, mirror: u32) -> CheckResult {
    expect("the size of the system info", info.len(), 928)?;
    for (what, found, wanted) in [
        ("config mirror", info.word(80), mirror),
        ("config mirror size", info.word(84), 0x1000),
        ("device id", info.word(88), config.word(0)),
        ("subsystem id", info.word(92), config.word(0x2c)),
        ("revision", info.word(96), config.word(8) & 0xff),
    ] {
        expect(&format!("the system info's {what}"), found, wanted)?;
    }
    // These fields are optional, because nouveau and nova-core leave them at 0.
    for (what, found, wanted) in [
        ("I/O BAR address", info.quad(24), 0),
        (
            "flag for FLR",
            info.byte(125) as u64,
            config.has_flr().into(),
        ),
        (
            "flag for a 64-bit BAR0",
            info.byte(126) as u64,
            config.has_wide_bar0().into(),
        ),
        (
            "flag for MNOC",
            info.byte(127) as u64,
            config.has_mnoc().into(),
        ),
        ("count of virtual functions", info.word(856).into(), 0),
        (
            "link capabilities",
            info.word(900).into(),
            config.word(LINK_CAPABILITIES).into(),
        ),
    ] {
        if found != 0 {
            expect(&format!("the system info's {what}"), found, wanted)?;
        }
    }
    demand!(
        matches!(info.quad(920), 0 | 0x1000 | 0x4000 | 0x1_0000),
        "the system info's page size is {:#x}",
        info.quad(920)
    );
    Ok(())
}

/// Checks the BAR addresses in the system info. NVIDIA's driver reports the addresses that its own
/// kernel sees, even in a VM.
pub(crate) fn check_bars(info: &[u8], config: &ConfigSpace) -> CheckResult {
    // nova-core always reads BARs 1 and 3, which are empty behind a 64-bit BAR0.
    let left_out = config.has_wide_bar0() && info.quad(8) | info.quad(16) == 0;
    let given = if left_out { 1 } else { 3 };
    for (place, (bar, address)) in config.bars().enumerate().take(given) {
        let what = format!("the system info's BAR{bar} address");
        expect(&what, info.quad(8 * place), address)?;
    }
    Ok(())
}

/// Checks the system info's `oorArch` and `hostPageSize` against the driver's machine. The caller
/// must have checked the size of `info`.
pub(crate) fn check_platform(info: &[u8], platform: Platform) -> CheckResult {
    let architecture = match platform.cpu {
        Cpu::X86_64 => 0,
        Cpu::Arm64 => 3,
    };
    expect(
        "the system info's architecture",
        info.byte(104),
        architecture,
    )?;
    // nouveau reports no page size, and real GPUs accept that on machines with 4 KiB pages.
    match (info.quad(920), platform.page_size) {
        (0, 0x1000) => Ok(()),
        (found, wanted) => expect("the system info's page size", found, wanted),
    }
}

/// Returns the address of the page in which the firmware reports finished operations, if the system
/// info provides one.
pub(crate) fn notify_page(info: &[u8], memory: &Memory) -> CheckResult<Option<u64>> {
    match info.quad(48) {
        0 => Ok(None),
        address => memory
            .word("the notification page", address)
            .map(|_| Some(address)),
    }
}

pub(crate) fn check_guest_info(info: &[u8]) -> CheckResult {
    expect("the size of the guest info", info.len(), 792)?;
    for (what, at, wanted) in [
        ("major RPC version", 0, 0x29),
        ("minor RPC version", 4, 0xc),
        ("version buffer size", 8, 256),
        ("branch buffer size", 12, 256),
        ("title buffer size", 16, 256),
    ] {
        expect(&format!("the guest info's {what}"), info.word(at), wanted)?;
    }
    demand!(
        info[24..].chunks(256).all(|text| text.contains(&0)),
        "a string in the guest info has no terminator"
    );
    demand!(
        info[24..].starts_with(format!("{VERSION}\0").as_bytes()),
        "the guest info does not give the version as {VERSION}"
    );
    Ok(())
}

pub(crate) fn check_registry(table: &[u8]) -> CheckResult {
    expect("the registry's size field", table.size(0), table.len())?;
    let names = 8 + 16 * table.size(4);
    demand!(
        names <= table.len(),
        "the registry's {} entries do not fit in it",
        table.size(4)
    );
    for (index, entry) in table[8..names].chunks(16).enumerate() {
        let name = table
            .get(entry.size(0)..)
            .filter(|_| entry.size(0) >= names);
        demand!(
            name.is_some_and(|name| name.contains(&0)),
            "registry entry {index} has no terminated name"
        );
        demand!(
            matches!(entry.byte(4), 1..=3),
            "registry entry {index} has the unknown type {}",
            entry.byte(4)
        );
    }
    Ok(())
}
