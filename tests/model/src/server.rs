// SPDX-License-Identifier: GPL-2.0

//! Serves the GPU on a vfio-user socket. One thread handles the socket, and another runs delayed
//! tasks.

use std::{
    fs::{self, File},
    io,
    os::unix::net::{UnixListener, UnixStream},
    path::{Path, PathBuf},
    sync::{Arc, Condvar, Mutex, MutexGuard},
    thread::{self, JoinHandle},
    time::{Duration, Instant},
};

use vfio_bindings::bindings::vfio::{self, vfio_region_info};
use vfio_user::{
    DmaMapFlags, DmaUnmapFlags, IrqInfo, Server, ServerBackend, ServerRegion, SparseArea,
};

use crate::{
    audio::Audio,
    gpu::Gpu,
    pci::{self, ConfigSpace},
    rm,
    sparse_file::SparseFile,
    Config, Error, Fault, Progress, Report,
};

/// A sleep can overrun by this much, so the model spins for the last part of a reply's delay.
const SPIN: Duration = Duration::from_micros(60);

struct State {
    gpu: Gpu,
    /// The time at which the clock thread plans to wake up.
    alarm: Duration,
    stopped: bool,
    hangups: u64,
}

struct Shared {
    state: Mutex<State>,
    changed: Condvar,
}

impl Shared {
    fn lock(&self) -> MutexGuard<'_, State> {
        self.state
            .lock()
            .expect("a thread of the GPU model has panicked")
    }

    /// Runs an action on the GPU, and then any tasks that have become due.
    fn with<T>(&self, action: impl FnOnce(&mut Gpu) -> T) -> T {
        let mut state = self.lock();
        let result = action(&mut state.gpu);
        state.gpu.advance();
        if let Some((due, _)) = state.gpu.next_wake().filter(|(due, _)| *due < state.alarm) {
            state.alarm = due;
            drop(state);
            self.changed.notify_one();
        }
        result
    }

    fn keep_time(&self) {
        // The default timer slack of 50 us would distort a 270 us reply. If this call fails,
        // replies are only less punctual.
        let _ = rustix::thread::set_current_timer_slack(1.try_into().ok());
        let mut state = self.lock();
        while !state.stopped {
            if let Some((number, check)) = state.gpu.take_image_check() {
                drop(state);
                let verdict = check.run();
                state = self.lock();
                state.gpu.image_checked(number, verdict);
            }
            state.gpu.advance();
            let now = state.gpu.now();
            let (due, exact) = state
                .gpu
                .next_wake()
                .unwrap_or((now + Duration::from_secs(60), false));
            let wait = due.saturating_sub(now);
            state.alarm = due;
            if exact && wait <= SPIN {
                drop(state);
                let start = Instant::now();
                while start.elapsed() < wait {
                    std::hint::spin_loop();
                }
                state = self.lock();
            } else if !state.stopped {
                let wait = if exact { wait - SPIN } else { wait };
                state = self
                    .changed
                    .wait_timeout(state, wait)
                    .expect("the socket's thread has panicked")
                    .0;
            }
        }
    }

    fn serve(&self, server: &Server) {
        while !self.lock().stopped && serve_one(server, &mut Backend(self)) {
            let was_used = self.with(Gpu::detach);
            self.lock().hangups += u64::from(was_used);
        }
    }
}

/// Serves one connection, and returns whether the socket can accept another.
fn serve_one(server: &Server, backend: &mut dyn ServerBackend) -> bool {
    // A connection often ends with an error when QEMU exits, so only a failure to accept counts.
    !matches!(server.run(backend), Err(vfio_user::Error::SocketAccept(_)))
}

struct Backend<'a>(&'a Shared);

impl ServerBackend for Backend<'_> {
    fn region_read(&mut self, region: u32, offset: u64, data: &mut [u8]) -> io::Result<()> {
        self.0.with(|gpu| match region {
            vfio::VFIO_PCI_BAR0_REGION_INDEX => gpu.bar0_read(offset as u32, data),
            vfio::VFIO_PCI_CONFIG_REGION_INDEX => gpu.config_read(offset as usize, data),
            _ if region as usize == gpu.pci.bar1_index() => gpu.bar1_read(offset, data),
            // The last BAR needs page tables, which the model does not have.
            _ => data.fill(0),
        });
        Ok(())
    }

    fn region_write(&mut self, region: u32, offset: u64, data: &[u8]) -> io::Result<()> {
        self.0.with(|gpu| match region {
            vfio::VFIO_PCI_BAR0_REGION_INDEX => gpu.bar0_write(offset as u32, data),
            vfio::VFIO_PCI_CONFIG_REGION_INDEX => gpu.config_write(offset as usize, data),
            _ if region as usize == gpu.pci.bar1_index() => gpu.bar1_write(offset, data),
            _ => {}
        });
        Ok(())
    }

    fn dma_map(
        &mut self,
        flags: DmaMapFlags,
        offset: u64,
        address: u64,
        size: u64,
        file: Option<File>,
    ) -> io::Result<()> {
        // A mapping without a file is the guest's ROM or a BAR, and the GPU does no DMA to those.
        let Some(file) = file else { return Ok(()) };
        self.0.lock().gpu.memory.map(
            address,
            size,
            file,
            offset,
            flags.contains(DmaMapFlags::WRITE),
        )
    }

    fn dma_unmap(&mut self, flags: DmaUnmapFlags, address: u64, size: u64) -> io::Result<()> {
        let (address, size) = if flags.contains(DmaUnmapFlags::UNMAP_ALL) {
            (0, u64::MAX)
        } else {
            (address, size)
        };
        self.0.with(|gpu| gpu.unmap(address, size));
        Ok(())
    }

    fn reset(&mut self) -> io::Result<()> {
        self.0.with(Gpu::bus_reset);
        Ok(())
    }

    fn set_irqs(
        &mut self,
        index: u32,
        flags: u32,
        start: u32,
        count: u32,
        mut files: Vec<File>,
    ) -> io::Result<()> {
        let trigger = flags & vfio::VFIO_IRQ_SET_ACTION_TRIGGER != 0;
        self.0.with(|gpu| match (index, trigger) {
            // The GPU uses only the first MSI vector, however many there are.
            (vfio::VFIO_PCI_MSI_IRQ_INDEX, true) if start == 0 => {
                gpu.lines.msi = files.into_iter().next()
            }
            (vfio::VFIO_PCI_MSIX_IRQ_INDEX, true) => {
                // A count of 0 removes all vectors.
                let kept = |entry: &u32| count > 0 && entry.wrapping_sub(start) >= count;
                gpu.lines.msix.retain(|entry, _| kept(entry));
                gpu.lines.msix.extend((start..=u32::MAX).zip(files));
            }
            (vfio::VFIO_PCI_INTX_IRQ_INDEX, true) => {
                (gpu.lines.pin, gpu.lines.pin_masked) = (files.pop(), false)
            }
            (vfio::VFIO_PCI_INTX_IRQ_INDEX, false) => {
                gpu.lines.pin_masked = flags & vfio::VFIO_IRQ_SET_ACTION_MASK != 0
            }
            _ => {}
        });
        Ok(())
    }
}

/// Opens the socket of one function. QEMU may map `bar1` as the function's BAR1.
fn listen(socket: &Path, pci: &ConfigSpace, bar1: Option<&SparseFile>) -> Result<Server, Error> {
    let listener = UnixListener::bind(socket).map_err(|cause| Error::about(socket, cause))?;
    let irqs = (0..vfio::VFIO_PCI_NUM_IRQS)
        .map(|index| irq(index, pci))
        .collect();
    let regions = (0..vfio::VFIO_PCI_NUM_REGIONS).map(|index| {
        let file = bar1.filter(|_| index as usize == pci.bar1_index());
        region(index, pci, file)
    });
    Ok(Server::from_owned_fd(
        listener.into(),
        true,
        irqs,
        regions.collect(),
    ))
}

fn region(index: u32, pci: &ConfigSpace, file: Option<&SparseFile>) -> ServerRegion {
    let size = match index {
        vfio::VFIO_PCI_CONFIG_REGION_INDEX => pci::SIZE as u64,
        _ => pci.bar_size(index as usize),
    };
    let flags = if size > 0 {
        vfio::VFIO_REGION_INFO_FLAG_READ | vfio::VFIO_REGION_INFO_FLAG_WRITE
    } else {
        0
    };
    let argsz = size_of::<vfio_region_info>() as u32;
    let region_info = vfio_region_info {
        argsz,
        flags: flags | file.map_or(0, |_| vfio::VFIO_REGION_INFO_FLAG_MMAP),
        index,
        size,
        ..Default::default()
    };
    // The vfio_user crate sends the file only along with a list of areas.
    let area = vfio::vfio_region_sparse_mmap_area { offset: 0, size };
    ServerRegion {
        region_info,
        sparse_areas: Vec::from_iter(file.map(|_| SparseArea { area })),
        mmap_fd: file.map(SparseFile::fd),
    }
}

fn irq(index: u32, pci: &ConfigSpace) -> IrqInfo {
    let count = match index {
        vfio::VFIO_PCI_INTX_IRQ_INDEX => 1,
        vfio::VFIO_PCI_MSI_IRQ_INDEX => pci.vectors.msi,
        vfio::VFIO_PCI_MSIX_IRQ_INDEX => pci.vectors.msix,
        _ => 0,
    };
    IrqInfo {
        index,
        flags: vfio::VFIO_IRQ_INFO_EVENTFD,
        count,
    }
}

/// A modelled GPU that is being served on a socket.
///
/// Dropping the model stops its threads. The socket's thread ends once QEMU has disconnected.
pub struct Model {
    shared: Arc<Shared>,
    socket: PathBuf,
    audio_socket: Option<PathBuf>,
    clock: Option<JoinHandle<()>>,
}

impl Model {
    /// Starts the model, and returns once the socket is listening.
    ///
    /// # Errors
    ///
    /// Fails if a firmware file or the VBIOS cannot be read, if the chip cannot have the configured
    /// VRAM size, or if the socket cannot be created.
    pub fn start(config: Config, socket: &Path) -> Result<Self, Error> {
        let audio = config.audio.then(|| Audio::new(config.chip));
        let gpu = Gpu::new(config)?;
        let bar1 = gpu.bar1.mappable.then_some(&*gpu.bar1.file);
        let server = listen(socket, &gpu.pci, bar1)?;
        let state = State {
            gpu,
            alarm: Duration::ZERO,
            stopped: false,
            hangups: 0,
        };
        let shared = Arc::new(Shared {
            state: Mutex::new(state),
            changed: Condvar::new(),
        });
        let (for_socket, for_clock) = (shared.clone(), shared.clone());
        thread::spawn(move || for_socket.serve(&server));
        let mut model = Self {
            clock: Some(thread::spawn(move || for_clock.keep_time())),
            shared,
            socket: socket.into(),
            audio_socket: None,
        };
        if let Some(mut audio) = audio {
            let mut path = socket.as_os_str().to_owned();
            path.push(".audio");
            let (server, shared) = (
                listen(path.as_ref(), &audio.pci, None)?,
                model.shared.clone(),
            );
            model.audio_socket = Some(path.into());
            thread::spawn(
                move || while !shared.lock().stopped && serve_one(&server, &mut audio) {},
            );
        }
        Ok(model)
    }

    /// Returns the socket of the audio function, if [`Config::audio`] is set.
    pub fn audio_socket(&self) -> Option<&Path> {
        self.audio_socket.as_deref()
    }

    pub fn inject(&self, fault: Fault) {
        self.shared.with(|gpu| gpu.inject(fault));
    }

    /// Removes all faults, whether pending or in force. A GSP that has hung or halted does not
    /// recover.
    pub fn clear_faults(&self) {
        self.shared.with(Gpu::clear_faults);
    }

    /// Returns one sentence for each rule that the driver has broken, without repeats.
    pub fn complaints(&self) -> Vec<String> {
        self.shared.with(|gpu| gpu.complaints().clone())
    }

    pub fn take_complaints(&self) -> Vec<String> {
        self.shared.with(|gpu| std::mem::take(gpu.complaints()))
    }

    /// Returns the steps and faults so far. Unlike [`Self::report`], this is always quick.
    pub fn progress(&self) -> Progress {
        self.shared.with(|gpu| gpu.progress())
    }

    /// Returns the GPU's state and the measurements.
    ///
    /// With the fault `tenant-data` and BAR1 in physical mode, this reads all of BAR1's memory,
    /// and the GPU does not answer the driver in the meantime.
    pub fn report(&self) -> Report {
        self.shared.with(Gpu::report)
    }

    /// Returns how many clients have used the GPU and then disconnected.
    pub fn hangups(&self) -> u64 {
        self.shared.lock().hangups
    }

    /// Empties the report's list of commands, which would otherwise grow without end.
    pub fn forget_rpcs(&self) {
        self.shared.with(Gpu::forget_rpcs);
    }

    /// Resets the report's counters and lists.
    pub fn reset_report(&self) {
        self.shared.with(Gpu::reset_report);
    }

    /// Runs an action that inspects or changes the firmware's resource manager.
    pub fn rm<T>(&self, action: impl FnOnce(&mut rm::Rm) -> T) -> T {
        self.shared.with(|gpu| {
            let result = action(gpu.rm());
            gpu.rm_tick();
            result
        })
    }
}

impl Drop for Model {
    fn drop(&mut self) {
        if let Ok(mut state) = self.shared.state.lock() {
            state.stopped = true;
        }
        self.shared.changed.notify_one();
        // Connecting briefly wakes a thread that is still waiting for QEMU to connect.
        for socket in self.audio_socket.iter().chain([&self.socket]) {
            let _ = UnixStream::connect(socket);
            let _ = fs::remove_file(socket);
        }
        let _ = self.clock.take().map(JoinHandle::join);
    }
}
