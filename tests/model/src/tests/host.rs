// SPDX-License-Identifier: GPL-2.0

//! The test driver's memory and bus accesses, and the mistakes that it can be told to make.

use std::{
    env,
    fs::File,
    io::Read,
    os::{fd::AsRawFd, unix::fs::FileExt},
    process,
    sync::atomic::{AtomicU32, Ordering},
    thread,
    time::{Duration, Instant},
};

use rustix::{
    event::{eventfd, EventfdFlags},
    fs::{fallocate, memfd_create, FallocateFlags, MemfdFlags},
};
use vfio_bindings::bindings::vfio;
use vfio_user::Client;

use super::ring::Ring;
use crate::{
    bytes::{Fields, MIB, PAGE},
    firmware::Firmware,
    layout::Vram,
    rom::Rom,
    Config, Layout, Model,
};

/// RAM straddles 4 GiB. The captures use the part below, and buffers come from the part above.
const RAM: u64 = 0xf000_0000;
const RAM_SIZE: u64 = 1 << 30;
const TIMEOUT: Duration = Duration::from_secs(60);

/// A mistake for the test driver to make.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Mistake {
    None,
    FwsecSignature,
    BooterSignature,
    BooterCode,
    BootVector,
    FrtsAddress,
    ImagePage,
    ImageSignature,
    Wpr2Start,
    FmcHash,
    LogPages,
    Checksum,
    SeqNum,
    NoFrts,
    NoReadyWait,
    NoFlushPage,
    NoScrubWait,
    NoSb,
    SkippedCommand,
    UnmappedMeta,
    NoBusMaster,
    NoMarginFlag,
    NoFirstVersion,
    NoLastVersion,
    FspAnswerLeft,
    NoLookBeforeReset,
    NoReadInReset,
    NoSwitchWait,
    NoRoomWait,
    NoIdleWait,
    NoHaltWait,
    NoSuspendWait,
    NoHighDmaBase,
    NoHighMailbox,
    NoHighFlushPage,
}

pub struct Host {
    pub model: Model,
    pub client: Client,
    pub config: Config,
    pub firmware: std::sync::Arc<Firmware>,
    pub rom: Rom,
    pub plan: Layout,
    pub margin: u64,
    pub mistake: Mistake,
    pub ring: Ring,
    /// The test driver's accesses, as the lines of a trace.
    pub trace: Vec<String>,
    ram: File,
    free: u64,
    msi: File,
}

fn plan(config: &Config, firmware: &Firmware, margin: u64) -> Layout {
    let vram = Vram {
        size: config.vram_mib.unwrap_or(config.chip.vram_mib()) * MIB,
        workspace: None,
        lock: None,
        margin,
    };
    Layout::plan(config.chip.family(), vram, firmware)
}

impl Host {
    pub fn new(config: Config) -> Self {
        static COUNT: AtomicU32 = AtomicU32::new(0);
        let name = format!(
            "gpu-model-{}-{}",
            process::id(),
            COUNT.fetch_add(1, Ordering::Relaxed)
        );
        let socket = env::temp_dir().join(name);
        let model = Model::start(config.clone(), &socket).unwrap();
        let mut client = Client::new(&socket).unwrap();

        let ram = File::from(memfd_create("ram", MemfdFlags::CLOEXEC).unwrap());
        ram.set_len(RAM_SIZE).unwrap();
        client.dma_map(0, RAM, RAM_SIZE, ram.as_raw_fd()).unwrap();
        let msi = File::from(eventfd(0, EventfdFlags::NONBLOCK).unwrap());
        let flags = vfio::VFIO_IRQ_SET_DATA_EVENTFD | vfio::VFIO_IRQ_SET_ACTION_TRIGGER;
        client
            .set_irqs(
                vfio::VFIO_PCI_MSI_IRQ_INDEX,
                flags,
                0,
                1,
                &[msi.as_raw_fd()],
            )
            .unwrap();

        let firmware = Firmware::open(&config.firmware_dir, config.chip).unwrap();
        Self {
            plan: plan(&config, &firmware, 0),
            margin: 0,
            rom: Rom::open(&config).unwrap(),
            firmware: firmware.into(),
            mistake: Mistake::None,
            ring: Ring::default(),
            trace: vec!["# nvgsp-trace 1".into()],
            free: 1 << 32,
            model,
            client,
            config,
            ram,
            msi,
        }
    }

    /// Returns 1 if the test driver is to make this mistake, and otherwise 0.
    pub fn off_by(&self, mistake: Mistake) -> u8 {
        (self.mistake == mistake && mistake != Mistake::None).into()
    }

    pub fn read(&mut self, register: u32) -> u32 {
        let mut bytes = [0; 4];
        self.client
            .region_read(0, register.into(), &mut bytes)
            .unwrap();
        let value = u32::from_le_bytes(bytes);
        self.trace.push(format!("R {register:#x} {value:#x}"));
        value
    }

    pub fn write(&mut self, register: u32, value: u32) {
        self.trace.push(format!("W {register:#x} {value:#x}"));
        self.client
            .region_write(0, register.into(), &value.to_le_bytes())
            .unwrap();
    }

    pub fn configure(&mut self, at: u64, value: u16) {
        self.trace.push(format!("CW {at:#x} {value:#x} 2"));
        self.client
            .region_write(vfio::VFIO_PCI_CONFIG_REGION_INDEX, at, &value.to_le_bytes())
            .unwrap();
    }

    pub fn config_word(&mut self, at: u64) -> u32 {
        let mut bytes = [0; 4];
        self.client
            .region_read(vfio::VFIO_PCI_CONFIG_REGION_INDEX, at, &mut bytes)
            .unwrap();
        u32::from_le_bytes(bytes)
    }

    pub fn set_margin(&mut self, margin: u64) {
        (self.plan, self.margin) = (plan(&self.config, &self.firmware, margin), margin);
    }

    pub fn reset_function(&mut self) {
        self.configure(0x80, 0x8000);
    }

    /// Polls `ready` until it returns a value. Returns `None` at the model's first complaint.
    pub fn wait<T>(&mut self, mut ready: impl FnMut(&mut Self) -> Option<T>) -> Option<T> {
        let start = Instant::now();
        while self.model.complaints().is_empty() {
            if let Some(value) = ready(self) {
                return Some(value);
            }
            assert!(
                start.elapsed() < TIMEOUT,
                "the model is stuck: {:?}",
                self.model.report()
            );
            thread::sleep(Duration::from_micros(200));
        }
        None
    }

    pub fn poll(&mut self, register: u32, mask: u32, value: u32) -> Option<()> {
        self.wait(|host| (host.read(register) & mask == value).then_some(()))
    }

    /// Switches from MSI to MSI-X, and listens on this entry only.
    pub fn use_msix(&mut self, entry: u32) {
        let flags = vfio::VFIO_IRQ_SET_DATA_EVENTFD | vfio::VFIO_IRQ_SET_ACTION_TRIGGER;
        let (index, file) = (vfio::VFIO_PCI_MSIX_IRQ_INDEX, self.msi.as_raw_fd());
        self.client
            .set_irqs(index, flags, entry, 1, &[file])
            .unwrap();
        self.configure(0xca, 0x8000);
    }

    /// Returns the number of MSIs since the last call.
    pub fn interrupts(&mut self) -> u64 {
        let mut count = [0; 8];
        self.msi
            .read(&mut count)
            .map_or(0, |_| u64::from_ne_bytes(count))
    }

    pub fn store(&self, address: u64, bytes: &[u8]) {
        self.ram.write_all_at(bytes, address - RAM).unwrap();
    }

    pub fn load(&self, address: u64, len: usize) -> Vec<u8> {
        let mut bytes = vec![0; len];
        self.ram.read_exact_at(&mut bytes, address - RAM).unwrap();
        bytes
    }

    pub fn word(&self, address: u64) -> u32 {
        self.load(address, 4).word(0)
    }

    pub fn allocate(&mut self, len: usize) -> u64 {
        let address = self.free;
        self.free += len.next_multiple_of(PAGE) as u64;
        address
    }

    pub fn free_all(&mut self) {
        self.free = 1 << 32;
        fallocate(
            &self.ram,
            FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE,
            0,
            RAM_SIZE,
        )
        .unwrap();
    }

    pub fn share(&mut self, bytes: &[u8]) -> u64 {
        let address = self.allocate(bytes.len());
        self.store(address, bytes);
        address
    }

    #[track_caller]
    pub fn assert_no_complaint(&self) {
        assert_eq!(self.model.complaints(), [""; 0], "on {}", self.config.chip);
    }

    #[track_caller]
    pub fn assert_complaint(&self, words: &str) {
        let complaints = self.model.take_complaints();
        assert!(
            complaints
                .first()
                .is_some_and(|first| first.contains(words)),
            "{} with {:?}: no {words:?} in {complaints:?}",
            self.config.chip,
            self.mistake
        );
    }
}

pub fn quads(quads: impl IntoIterator<Item = u64>) -> Vec<u8> {
    quads.into_iter().flat_map(u64::to_le_bytes).collect()
}
