// SPDX-License-Identifier: GPL-2.0

//! The ledger's contents in memory, for the length of one transaction.

use super::entry::{Entry, Key, Proof, Slot};
use super::history::Event;
use crate::seal::{Presence, Seal};
use nvgsp::{Address, System, Uuid};
use nvgsp_verdict::time;
use std::collections::BTreeMap;

/// A change to the history that waits for the transaction's end.
pub enum Pending {
    Append(Key, Event),
    Transfer(Key, Key),
}

#[derive(Default)]
pub struct Book {
    pub entries: Vec<(Key, Entry)>,
    pub slots: BTreeMap<Address, Slot>,
    pub pending: Vec<Pending>,
    /// Why earlier entries are missing. Every new entry then counts as damaged.
    pub loss: Option<String>,
}

impl Book {
    /// Drops what was known about devices that have since left or been rebooted, and identifies the
    /// GPUs that the module holds.
    pub fn refresh(&mut self, system: &System) {
        let mut old = std::mem::take(&mut self.slots);
        for gpu in system.gpus() {
            let address = gpu.address();
            let presence = Presence::of(system, address);
            let kept = old.remove(&address);
            let kept = kept.filter(|slot| presence.is_some() && slot.presence == presence);
            let new = || Slot {
                presence,
                ..Slot::default()
            };
            let mut slot = kept.unwrap_or_else(new);
            // Whoever has moved the GPU out of the gate's custody has also chosen its drivers anew.
            let is_broken = |proof: &Proof| Seal::of(system, address).as_ref() != Some(&proof.seal);
            if !slot.homes.is_empty() && slot.cleaner.is_none() && slot.proof.iter().any(is_broken)
            {
                slot.homes.clear();
            }
            self.slots.insert(address, slot);
            if let Some(uuid) = gpu.uuid().ok().filter(|_| gpu.is_bound()) {
                self.identify(address, Some(uuid));
            }
        }
    }

    pub fn slot(&self, address: Address) -> Slot {
        self.slots.get(&address).cloned().unwrap_or_default()
    }

    pub fn slot_mut(&mut self, address: Address) -> &mut Slot {
        self.slots.entry(address).or_default()
    }

    pub fn get(&self, key: Key) -> Option<&Entry> {
        let found = self.entries.iter().find(|(own, _)| *own == key);
        found.map(|(_, entry)| entry)
    }

    /// Returns the entry with this key, which is made if there is none.
    pub fn entry(&mut self, key: Key) -> &mut Entry {
        let found = self.entries.iter().position(|(own, _)| *own == key);
        let index = found.unwrap_or(self.entries.len());
        if found.is_none() {
            self.entries.push((key, self.blank(key)));
        }
        &mut self.entries[index].1
    }

    fn blank(&self, key: Key) -> Entry {
        match (&self.loss, key) {
            (Some(loss), Key::Gpu(_)) => damaged(loss),
            _ => Entry::default(),
        }
    }

    /// Returns the key of the GPU at `address`, if nvgsp has identified that GPU.
    pub fn identified(&self, address: Address) -> Option<Key> {
        Key::parse(self.slots.get(&address)?.key.as_ref()?)
    }

    /// Returns the key under which news of the GPU at `address` is noted.
    pub fn key_at(&self, address: Address) -> Key {
        (self.identified(address)).unwrap_or(Key::Unidentified(address))
    }

    /// Returns the entry in which news of the GPU at `address` is noted.
    pub fn entry_at(&mut self, address: Address) -> &mut Entry {
        self.entry(self.key_at(address))
    }

    /// Returns the keys of all that is known about the GPU at `address`. Until that GPU has been
    /// identified, it is taken for the GPU that was last seen there.
    pub fn keys_at(&self, address: Address) -> Vec<Key> {
        if let Some(key) = self.identified(address) {
            return vec![key];
        }
        let text = Some(address.to_string());
        let last = self
            .entries
            .iter()
            .filter(|(_, entry)| entry.address == text);
        let keys = last.map(|(key, _)| *key).filter(|key| key.uuid().is_some());
        keys.chain([Key::Unidentified(address)]).collect()
    }

    /// Returns all that is known about the GPU at `address`, as one entry.
    pub fn occupant(&self, address: Address) -> Entry {
        let keys = self.keys_at(address);
        let mut entries = keys.iter().filter_map(|&key| self.get(key).cloned());
        let mut whole = entries.next().unwrap_or_default();
        for mut other in entries {
            whole.verdict = other.verdict.take().or(whole.verdict);
            whole.condemned = whole.condemned.or(other.condemned.take());
            whole.absorb(other);
        }
        whole
    }

    /// Returns whether a GPU that must not reach a VM is unaccounted for, and so could be any GPU
    /// that has not been identified.
    pub fn has_stray_suspect(&self) -> bool {
        let located: Vec<_> = self
            .slots
            .keys()
            .filter_map(|&at| self.identified(at))
            .collect();
        let is_stray = |(key, entry): &(Key, Entry)| {
            key.uuid().is_some() && entry.is_suspect() && !entry.removed && !located.contains(key)
        };
        self.loss.is_some() || self.entries.iter().any(is_stray)
    }

    /// Notes which GPU is at `address`. `uuid` is `None` for a GPU that has no UUID.
    pub fn identify(&mut self, address: Address, uuid: Option<Uuid>) {
        let unidentified = Key::Unidentified(address);
        let key = uuid.map_or(unidentified, Key::Gpu);
        let slot = self.slot_mut(address);
        match slot.key.replace(key.to_string()) {
            Some(old) if old == key.to_string() => return,
            // The proof was about another GPU.
            Some(_) => (slot.proof, slot.judged) = (None, false),
            None => {}
        }
        let text = Some(address.to_string());
        for (_, other) in self.entries.iter_mut().filter(|(_, e)| e.address == text) {
            other.address = None;
        }
        let entry = self.entry(key);
        (entry.address, entry.removed) = (text, false);
        let is_stand_in = |(own, _): &(Key, Entry)| *own == unidentified && *own != key;
        if let Some(index) = self.entries.iter().position(is_stand_in) {
            let (_, notes) = self.entries.remove(index);
            self.entry(key).absorb(notes);
            self.pending.push(Pending::Transfer(unidentified, key));
        }
    }

    /// Adds an event to the history of the GPU at `address`.
    pub fn log(&mut self, address: Address, kind: &str, guest: Option<&str>, text: &str) {
        let key = self.key_at(address);
        // The entry makes the events follow the GPU once the GPU is identified.
        self.entry(key);
        self.log_for(key, Some(address), kind, guest, text);
    }

    /// Adds an event to the history of a GPU that need not be present.
    pub fn log_for(
        &mut self,
        key: Key,
        address: Option<Address>,
        kind: &str,
        guest: Option<&str>,
        text: &str,
    ) {
        let event = Event {
            time: time::now(),
            uuid: key.uuid(),
            address,
            kind: kind.into(),
            guest: guest.map(String::from),
            text: text.into(),
        };
        self.pending.push(Pending::Append(key, event));
    }
}

/// Returns the entry of a GPU whose own entry was lost. That entry may have demanded a wipe.
fn damaged(why: &str) -> Entry {
    let mut entry = Entry {
        damage: Some(why.into()),
        wipe_owed: Some("its entry in the ledger was damaged".into()),
        ..Entry::default()
    };
    entry.record.damaged = true;
    entry
}
