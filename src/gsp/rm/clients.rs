// SPDX-License-Identifier: GPL-2.0

//! Tracks the client object that each open fwctl file has in the firmware's resource manager (RM).
//!
//! The table outlives both the files and each boot of the firmware. Closing a file therefore does
//! not have to wait for the firmware, and the clients of open files can be allocated again after
//! the firmware has been restarted.

use kernel::{
    prelude::*,
    sync::{new_mutex, Mutex},
};

use super::{Rm, Tree};

/// The maximum number of open files for one GPU. Each file uses some of the firmware's heap.
pub(crate) const MAX_CLIENTS: u16 = 1024;

/// How many of a client's objects exist in the firmware.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Held {
    Nothing,
    /// The allocation did not finish, so some of the objects may exist.
    Part,
    All,
}

#[derive(Clone, Copy)]
struct Slot {
    open: bool,
    /// Only the task that holds the message queue changes this field.
    held: Held,
}

/// The index of an open file's entry in the table of clients.
#[derive(Clone, Copy)]
pub(crate) struct ClientId(u16);

#[pin_data]
pub(crate) struct Clients {
    #[pin]
    slots: Mutex<KVec<Slot>>,
}

impl Clients {
    pub(crate) fn new() -> impl PinInit<Self, Error> {
        let unused = Slot {
            open: false,
            held: Held::Nothing,
        };
        try_pin_init!(Self {
            slots <- new_mutex!(KVec::from_elem(unused, MAX_CLIENTS.into(), GFP_KERNEL)?),
        })
    }

    fn with<R>(&self, id: ClientId, change: impl FnOnce(&mut Slot) -> R) -> Option<R> {
        self.slots.lock().get_mut(usize::from(id.0)).map(change)
    }

    fn find(&self, wanted: impl Fn(&Slot) -> bool) -> Option<ClientId> {
        let slots = self.slots.lock();
        let found = slots.iter().zip(0..).find(|(slot, _)| wanted(slot));
        found.map(|(_, index)| ClientId(index))
    }

    /// Reserves a table entry for a newly opened file. Fails with `EMFILE` if the table is full.
    pub(crate) fn reserve(&self) -> Result<ClientId> {
        let mut slots = self.slots.lock();
        let mut all = slots.iter_mut().zip(0..);
        let (slot, index) = all
            .find(|(slot, _)| !slot.open && slot.held == Held::Nothing)
            .ok_or(EMFILE)?;
        slot.open = true;
        Ok(ClientId(index))
    }

    /// Marks an entry as closed. [`Self::reap`] later frees its objects in the firmware.
    pub(crate) fn release(&self, id: ClientId) {
        self.with(id, |slot| slot.open = false);
    }

    /// Returns the handles of an open file's objects, and allocates the objects first if necessary.
    pub(crate) fn tree(&self, id: ClientId, rm: &mut Rm<'_>) -> Result<Tree> {
        let tree = Tree::numbered(id.0);
        match self.with(id, |slot| slot.held).ok_or(EINVAL)? {
            Held::All => return Ok(tree),
            Held::Part => self.free(id, rm)?,
            Held::Nothing => {}
        }
        // Wait for any outstanding reply first. The next command is then certain to be sent, so the
        // table matches the firmware.
        rm.queue.settle(rm.deadline)?;
        self.with(id, |slot| slot.held = Held::Part);
        let verdict = rm.allocate_client(tree)?.into_result();
        verdict.inspect_err(|_| _ = self.with(id, |slot| slot.held = Held::Nothing))?;
        rm.allocate_devices(tree)?;
        self.with(id, |slot| slot.held = Held::All);
        Ok(tree)
    }

    fn free(&self, id: ClientId, rm: &mut Rm<'_>) -> Result {
        rm.queue.settle(rm.deadline)?;
        self.with(id, |slot| slot.held = Held::Nothing);
        // Ignore the status. It is an error if the client was never created, and no other error
        // could be handled.
        rm.free_tree(Tree::numbered(id.0)).map(drop)
    }

    /// Frees the clients of closed files.
    pub(crate) fn reap(&self, rm: &mut Rm<'_>) -> Result {
        while let Some(id) = self.find(|slot| !slot.open && slot.held != Held::Nothing) {
            self.free(id, rm)?;
        }
        Ok(())
    }

    /// Allocates the clients of all open files in a newly booted firmware. If this fails, each
    /// missing client is allocated at its file's next call.
    pub(crate) fn rebuild(&self, rm: &mut Rm<'_>) -> Result {
        self.slots
            .lock()
            .iter_mut()
            .for_each(|slot| slot.held = Held::Nothing);
        while let Some(id) = self.find(|slot| slot.open && slot.held == Held::Nothing) {
            self.tree(id, rm)?;
        }
        Ok(())
    }
}
