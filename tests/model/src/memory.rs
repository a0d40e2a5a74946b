// SPDX-License-Identifier: GPL-2.0

//! The system memory that the GPU can reach by DMA.

use std::{
    collections::{BTreeMap, HashMap},
    fs::File,
    io,
    os::unix::fs::MetadataExt,
    sync::{
        atomic::{fence, AtomicBool, AtomicU64, Ordering},
        Arc, RwLock,
    },
};

use vm_memory::{FileOffset, MmapRegion, VolatileMemory, VolatileSlice};

use crate::{
    error::{demand, CheckResult},
    rm,
};

#[derive(Clone)]
struct Window {
    size: u64,
    file: Arc<MmapRegion>,
    offset: u64,
    writable: bool,
}

#[derive(Default)]
struct Map {
    windows: BTreeMap<u64, Window>,
    /// The mapped files, by device and inode. Behind an IOMMU, QEMU sends the same file once for
    /// each page, and this table lets the model map it only once.
    files: HashMap<(u64, u64), Arc<MmapRegion>>,
}

pub(crate) struct Memory {
    map: RwLock<Map>,
    bus_master: AtomicBool,
    /// Whether a trace is being replayed. A trace holds no memory, so every address reads as 0.
    replay_mode: AtomicBool,
    address_bits: u32,
    highest_address: AtomicU64,
}

impl Memory {
    pub fn new(address_bits: u32) -> Self {
        Self {
            map: RwLock::default(),
            bus_master: AtomicBool::new(false),
            replay_mode: AtomicBool::new(false),
            address_bits,
            highest_address: AtomicU64::new(0),
        }
    }

    pub fn enter_replay_mode(&self) {
        self.replay_mode.store(true, Ordering::Relaxed);
    }

    pub fn is_replaying(&self) -> bool {
        self.replay_mode.load(Ordering::Relaxed)
    }

    pub fn highest_address(&self) -> u64 {
        self.highest_address.load(Ordering::Relaxed)
    }

    pub fn map(
        &self,
        address: u64,
        size: u64,
        file: File,
        offset: u64,
        writable: bool,
    ) -> io::Result<()> {
        let status = file.metadata()?;
        if offset
            .checked_add(size)
            .is_none_or(|end| end > status.len())
            || address.checked_add(size).is_none()
        {
            return Err(io::Error::other("the mapping exceeds its file"));
        }
        self.unmap(address, size);
        let mut map = self.map.write().unwrap();
        let key = (status.dev(), status.ino());
        let file = match map.files.get(&key) {
            Some(mapped) if mapped.size() as u64 >= status.len() => mapped.clone(),
            _ => MmapRegion::from_file(FileOffset::new(file, 0), status.len() as usize)
                .map_err(io::Error::other)?
                .into(),
        };
        map.files.insert(key, file.clone());
        map.windows.insert(
            address,
            Window {
                size,
                file,
                offset,
                writable,
            },
        );
        Ok(())
    }

    pub fn unmap(&self, address: u64, size: u64) {
        let end = address.saturating_add(size);
        let windows = &mut self.map.write().unwrap().windows;
        while let Some((&start, window)) = windows.range(..end).next_back() {
            let window = window.clone();
            if start + window.size <= address {
                break;
            }
            windows.remove(&start);
            if start + window.size > end {
                let cut = end - start;
                let tail = Window {
                    size: window.size - cut,
                    offset: window.offset + cut,
                    ..window.clone()
                };
                windows.insert(end, tail);
            }
            if start < address {
                windows.insert(
                    start,
                    Window {
                        size: address - start,
                        ..window
                    },
                );
            }
        }
    }

    /// Drops all mappings, after QEMU has disconnected.
    pub fn forget(&self) {
        *self.map.write().unwrap() = Map::default();
    }

    pub fn set_bus_master(&self, on: bool) {
        self.bus_master.store(on, Ordering::SeqCst);
    }

    pub fn bus_master(&self) -> bool {
        self.bus_master.load(Ordering::SeqCst)
    }

    /// Calls `copy` with each mapped piece of a range and that piece's offset in the range.
    fn pieces(
        &self,
        what: &str,
        address: u64,
        len: usize,
        write: bool,
        mut copy: impl FnMut(VolatileSlice, usize),
    ) -> CheckResult {
        demand!(
            self.bus_master(),
            "DMA to {what} at {address:#x} with bus mastering off"
        );
        let bits = self.address_bits;
        demand!(
            address >> bits == 0,
            "{what} at {address:#x} is beyond the chip's {bits} address bits"
        );
        if self.is_replaying() {
            return Ok(());
        }
        let map = self.map.read().unwrap();
        self.highest_address.fetch_max(address, Ordering::Relaxed);
        let mut done = 0;
        fence(Ordering::SeqCst);
        while done < len {
            let at = address + done as u64;
            let found = map.windows.range(..=at).next_back();
            let Some((start, window)) = found.filter(|(start, window)| at - **start < window.size)
            else {
                return Err(format!("DMA to {what} at {at:#x}, which is not mapped"));
            };
            demand!(
                window.writable || !write,
                "DMA write to {what} at {at:#x}, which is read-only"
            );
            let skip = at - start;
            let count = (len - done).min((window.size - skip) as usize);
            let piece = window
                .file
                .get_slice((window.offset + skip) as usize, count);
            copy(piece.map_err(|cause| cause.to_string())?, done);
            done += count;
        }
        fence(Ordering::SeqCst);
        Ok(())
    }

    pub fn read_into(&self, what: &str, address: u64, bytes: &mut [u8]) -> CheckResult {
        self.pieces(what, address, bytes.len(), false, |piece, at| {
            piece.copy_to(&mut bytes[at..]);
        })
    }

    pub fn read(&self, what: &str, address: u64, len: usize) -> CheckResult<Vec<u8>> {
        let mut bytes = vec![0; len];
        self.read_into(what, address, &mut bytes)?;
        Ok(bytes)
    }

    pub fn write(&self, what: &str, address: u64, bytes: &[u8]) -> CheckResult {
        self.pieces(what, address, bytes.len(), true, |piece, at| {
            piece.copy_from(&bytes[at..])
        })
    }

    pub fn word(&self, what: &str, address: u64) -> CheckResult<u32> {
        let mut bytes = [0; 4];
        self.read_into(what, address, &mut bytes)?;
        Ok(u32::from_le_bytes(bytes))
    }
}

impl rm::Memory for Memory {
    fn read(&self, address: u64, bytes: &mut [u8]) -> CheckResult {
        self.read_into("RM's buffer", address, bytes)
    }

    fn write(&self, address: u64, bytes: &[u8]) -> CheckResult {
        // An 8-byte copy is atomic only if its source is aligned too.
        #[repr(align(8))]
        struct Aligned([u8; 8]);
        match bytes.try_into().map(Aligned) {
            Ok(quad) => Memory::write(self, "RM's buffer", address, &quad.0),
            Err(_) => Memory::write(self, "RM's buffer", address, bytes),
        }
    }
}
