// SPDX-License-Identifier: GPL-2.0

//! A simulated host: sysfs made of files, GPUs that keep a tenant's data until they are wiped, and
//! VMs that use them.

use crate::hardware::{Condition, Hardware, Helper, Observation};
use crate::{Acquisition, Destination, Direct, Gate, Request, Settings, State, Visit};
use nvgsp::{remote::Fault, Address, Gpu, GpuName, System, Uuid, Wipe, WipeResult, Xid, DRIVER};
use nvgsp_host::failure::{Failure, Kind, Result};
use nvgsp_host::fake::{device, Machine};
use nvgsp_host::function::{Binding, Function, STUB, VFIO};
use nvgsp_host::kernel::Kernel;
use nvgsp_verdict::{fake::healthy, Finding, Look, Reader, Report};
use rustix::process::Pid;
use std::fs::{self, File};
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::{io, panic, path::Path};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Ailment {
    /// Xid 95, which a reset cures.
    NeedsReset,
    WornOut,
    /// The firmware does not run.
    Halted,
    /// A wipe leaves the data, even with an overwrite.
    KeepsData,
}

#[derive(Clone, Debug, Default)]
pub struct Board {
    pub number: u8,
    pub has_data: bool,
    pub ailment: Option<Ailment>,
    pub resets: u64,
    /// The process id of the VM that runs on the GPU.
    pub vm: Option<u32>,
    pub is_in_helper: bool,
}

#[derive(Default)]
pub struct Bench {
    /// The GPU in each slot.
    pub boards: Vec<Board>,
    pub boot: u32,
    pub helpers: u32,
    pub wipes: u32,
    /// How many more steps gspctl takes before it is killed.
    pub fuse: Option<u32>,
    /// The VMs that the gate has stopped.
    pub stopped: Vec<u32>,
}

pub struct World {
    pub machine: Machine,
    pub has_module: bool,
    bench: Mutex<Bench>,
}

/// What unwinds the stack when gspctl is killed.
pub struct Killed;

pub fn address(slot: usize) -> Address {
    Address::parse(&format!("{:02x}:00.0", slot + 1)).unwrap()
}

fn slot_of(gpu: Address) -> usize {
    gpu.parts()[1] as usize - 1
}

impl World {
    pub fn new(count: u8, has_module: bool) -> Self {
        let board = |number| Board {
            number,
            ..Board::default()
        };
        let bench = Bench {
            boards: (1..=count).map(board).collect(),
            ..Bench::default()
        };
        let world = Self {
            machine: Machine::new(),
            has_module,
            bench: bench.into(),
        };
        world.machine.file("/proc/sys/kernel/osrelease", "6.12.0");
        world.machine.file("/proc/sys/kernel/hostname", "pve");
        world.machine.file("/proc/uptime", "1000.00 0.00");
        world.machine.load(VFIO);
        if has_module {
            world.machine.load(DRIVER);
        }
        world.reboot();
        world
    }

    pub fn bench(&self) -> MutexGuard<'_, Bench> {
        self.bench.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn board(&self, slot: usize) -> Board {
        self.bench().boards[slot].clone()
    }

    pub fn afflict(&self, slot: usize, ailment: Option<Ailment>) {
        self.bench().boards[slot].ailment = ailment;
    }

    pub fn gate(&self, settings: &str) -> Gate<'_> {
        Gate {
            hardware: self,
            ..Gate::new(&self.machine.system, Settings::parse(settings).unwrap())
        }
    }

    pub fn function(&self, slot: usize) -> Function<'_> {
        Function::new(&self.machine.system, self, address(slot))
    }

    pub fn move_to(&self, slot: usize, driver: &str) {
        let binding = Binding {
            driver: driver.into(),
            ..Binding::default()
        };
        self.machine.driver(driver);
        self.function(slot).restore(&binding).unwrap();
    }

    /// Plugs the GPU of a slot in again. It comes up on the driver that takes it at boot.
    pub fn replug(&self, slot: usize) {
        let name = address(slot).to_string();
        let _ = self.machine.retire(device(&name, "").trim_end_matches('/'));
        self.machine.gpu(&name, None);
        self.machine.join_group_of(&name, slot);
        self.move_to(slot, if self.has_module { DRIVER } else { VFIO });
    }

    /// Ends every VM and loses `/run`. VRAM keeps its data, as it may on a real host.
    pub fn reboot(&self) {
        let count = self.bench().boards.len();
        (0..count).for_each(|slot| self.stop_vm_on(slot));
        self.bench().boot += 1;
        self.machine
            .file(crate::seal::BOOT_ID, self.bench().boot.to_string());
        let _ = fs::remove_dir_all(self.machine.system.path("/run"));
        for slot in 0..count {
            self.bench().boards[slot]
                .ailment
                .take_if(|ailment| *ailment == Ailment::NeedsReset);
            self.replug(slot);
        }
    }

    /// Gives a GPU to a VM's QEMU, and lets that VM write to the GPU.
    pub fn run_vm_on(&self, slot: usize, pid: u32) {
        self.move_to(slot, VFIO);
        self.machine.file(&format!("/proc/{pid}/cmdline"), "kvm");
        self.machine.file(&format!("/proc/{pid}/comm"), "kvm");
        let link = self.machine.system.path(&format!("/proc/{pid}/fd/{slot}"));
        fs::create_dir_all(link.parent().unwrap()).unwrap();
        std::os::unix::fs::symlink(format!("/dev/vfio/{slot}"), link).unwrap();
        let board = &mut self.bench().boards[slot];
        (board.vm, board.has_data) = (Some(pid), true);
    }

    pub fn stop_vm_on(&self, slot: usize) {
        let pid = self.bench().boards[slot].vm.take();
        pid.inspect(|pid| drop(self.machine.retire(&format!("/proc/{pid}"))));
    }

    /// Passes a point at which gspctl can be killed.
    fn step(&self) {
        let fuse = self.bench().fuse.map(|left| left.checked_sub(1));
        match fuse {
            Some(None) => panic::resume_unwind(Box::new(Killed)),
            _ => self.bench().fuse = fuse.flatten(),
        }
    }

    /// Resets a GPU, which no VM may be using.
    fn reset_board(&self, gpu: &Gpu) -> Result<()> {
        self.step();
        let board = &mut self.bench().boards[slot_of(gpu.address())];
        assert_eq!(board.vm, None, "a VM's GPU was reset");
        board.resets += 1;
        board
            .ailment
            .take_if(|ailment| *ailment == Ailment::NeedsReset);
        match board.ailment {
            Some(Ailment::Halted) => Err(Failure::new(Kind::Unhealthy, "it does not boot")),
            _ => Ok(()),
        }
    }
}

impl Gate<'_> {
    pub fn take_for(&self, guest: &str, slots: &[usize]) -> Acquisition {
        self.acquire(&Request {
            guest,
            manager: &Direct,
            devices: vec![vec![slots.iter().copied().map(address).collect()]],
            destination: Destination::Vfio,
        })
    }

    /// Returns the exit code of `gspctl acquire`.
    pub fn code(&self, guest: &str, slots: &[usize]) -> u8 {
        self.take_for(guest, slots)
            .refusal
            .map_or(0, |why| why.kind as u8)
    }

    pub fn give_back(&self, slot: usize) -> State {
        self.release(&[address(slot)], None).unwrap()[0].state
    }

    pub fn state(&self, slot: usize) -> State {
        self.statuses(&[address(slot)])[0].state
    }

    pub fn check(&self, name: GpuName, accept: bool) -> Report {
        let look = Look {
            accept,
            ..Look::by(Reader::User)
        };
        Visit::on_host(self).check(&[name], look).unwrap().remove(0)
    }
}

impl Kernel for World {
    fn write(&self, attribute: &Path, value: &str) -> io::Result<()> {
        self.step();
        self.machine.write(attribute, value)?;
        if let Some(gpu) = Address::parse(value).filter(|gpu| gpu.parts()[3] == 0) {
            let board = self.board(slot_of(gpu));
            assert_eq!(board.vm, None, "a VM's GPU was moved");
            self.machine
                .set(value, "nvgsp/uuid", &Uuid([board.number; 16]).to_string());
            if !self.machine.function(value).is_bound_to(DRIVER) {
                fs::remove_file(self.machine.function(value).path("nvgsp/uuid"))?;
            }
        }
        self.step();
        Ok(())
    }

    fn modprobe(&self, arguments: &[&str]) -> std::result::Result<String, String> {
        self.machine.modprobe(arguments)
    }

    fn pause(&self) {}
}

impl Hardware for World {
    fn kernel(&self) -> &dyn Kernel {
        self
    }

    fn observe(&self, _: &System, gpu: &Gpu, _: bool) -> Option<Observation> {
        self.step();
        let (board, mut facts) = (self.board(slot_of(gpu.address())), healthy());
        facts.past.epoch.boot = Some(self.bench().boot.to_string());
        facts.past.epoch.resets = board.resets;
        let mut xids = Vec::new();
        match board.ailment {
            Some(Ailment::NeedsReset) => {
                let mut xid = Xid::default();
                (xid.number, xid.last_ns) = (95, board.resets + 1);
                xids.push(xid);
            }
            Some(Ailment::WornOut) => facts.rows.iter_mut().for_each(|rows| rows.failed = true),
            _ => {}
        }
        facts.past.xids = Ok(xids.clone());
        let halted = Failure::new(Kind::Unhealthy, "its firmware has halted");
        (gpu.is_bound() || board.is_in_helper).then(|| Observation {
            uuid: Some(Uuid([board.number; 16])),
            name: Some("H100".into()),
            serial: Some(format!("serial-{}", board.number)),
            xids,
            condition: match board.ailment {
                Some(Ailment::Halted) => {
                    Condition::Stopped(vec![Finding::unknown("failed", &halted).of("state")])
                }
                _ => Condition::Running(facts.into()),
            },
        })
    }

    fn wipe(&self, gpu: &Gpu, _: &nvgsp_host::wipe::Options<'_>) -> Result<Wipe> {
        let mut wipe = Wipe::unknown("it does not boot");
        self.bench().wipes += 1;
        if self.reset_board(gpu).is_ok() {
            let board = &mut self.bench().boards[slot_of(gpu.address())];
            let keeps = board.ailment == Some(Ailment::KeepsData);
            board.has_data &= keeps;
            wipe.result = if keeps {
                WipeResult::NotCleared
            } else {
                WipeResult::Cleared
            };
        }
        self.step();
        Ok(wipe)
    }

    fn reset(&self, gpu: &Gpu) -> Result<()> {
        self.reset_board(gpu)
    }

    fn stop_vm(&self, qemu: Pid) -> io::Result<()> {
        self.bench()
            .stopped
            .push(qemu.as_raw_nonzero().get() as u32);
        Ok(())
    }

    fn start_helper(
        &self,
        _: &System,
        gpus: &[(Address, &File)],
        _: &[Address],
        _: crate::Purpose,
    ) -> Result<Box<dyn Helper + '_>> {
        self.step();
        self.bench().helpers += 1;
        let gpus: Vec<_> = gpus.iter().map(|gpu| gpu.0).collect();
        gpus.iter()
            .for_each(|&gpu| self.bench().boards[slot_of(gpu)].is_in_helper = true);
        Ok(Box::new(FakeHelper(self, gpus)))
    }
}

struct FakeHelper<'a>(&'a World, Vec<Address>);

impl FakeHelper<'_> {
    /// Gives the GPUs back, which binds each anew. The real helper does that even after a kill.
    fn end(&self) {
        for &gpu in &self.1 {
            let function = self.0.machine.function(&gpu.to_string());
            let was_lent = std::mem::take(&mut self.0.bench().boards[slot_of(gpu)].is_in_helper);
            if was_lent && function.is_bound_to(STUB) {
                function.detach().unwrap();
                function.attach(STUB).unwrap();
            }
        }
    }
}

impl Helper for FakeHelper<'_> {
    fn system(&self) -> &System {
        &self.0.machine.system
    }

    fn isolate(&self) -> bool {
        false
    }

    fn finish(&self) -> Result<Vec<(Address, Fault)>> {
        self.end();
        self.0.step();
        Ok(Vec::new())
    }
}

impl Drop for FakeHelper<'_> {
    fn drop(&mut self) {
        self.end();
    }
}

/// Runs `test` on a host with the module, and on a host that needs the helper VM.
pub fn both_ways(count: u8, test: impl Fn(&World)) {
    for has_module in [true, false] {
        println!("has_module = {has_module}");
        test(&World::new(count, has_module));
    }
}
