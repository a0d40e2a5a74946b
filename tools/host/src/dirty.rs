// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The marks on the disk that say that a card's VRAM may hold a guest's data.
//!
//! A mark is an empty file, `ADDRESS_UUID`, so there is nothing in it to be damaged. The UUID finds
//! a board whose address has changed, and the address one that cannot be asked for its UUID.

use crate::failure::{Failure, Result};
use crate::file;
use nvgsp::{Address, System, Uuid};
use std::fs::{self, File};
use std::io::{self, ErrorKind};

const FOLDER: &str = "/var/lib/gspctl/dirty";

/// A card, as far as it is known.
#[derive(Clone, Copy, Debug)]
pub struct Card {
    pub address: Address,
    pub uuid: Option<Uuid>,
}

impl Card {
    pub fn at(system: &System, address: Address) -> Self {
        let uuid = system.gpu(address).and_then(|gpu| gpu.uuid().ok());
        Self { address, uuid }
    }

    fn name(self) -> String {
        let uuid = self.uuid.map(|uuid| format!("_{uuid}"));
        format!("{}{}", self.address, uuid.unwrap_or_default())
    }

    fn parse(name: &str) -> Option<Self> {
        let (address, uuid) = name.split_once('_').unwrap_or((name, ""));
        Some(Self {
            address: Address::parse(address)?,
            uuid: Uuid::parse(uuid),
        })
    }

    fn is(self, other: Self) -> bool {
        match self.uuid.zip(other.uuid) {
            Some((one, another)) => one == another,
            None => self.address == other.address,
        }
    }
}

/// Every mark, with its file's name. A folder that cannot be read must not pass for an empty one.
fn marks(system: &System) -> Result<Vec<(Card, String)>> {
    let folder = system.path(FOLDER);
    let name = |entry: io::Result<fs::DirEntry>| Ok(entry?.file_name().to_string_lossy().into());
    let names = fs::read_dir(&folder).and_then(|entries| entries.map(name).collect());
    let names: Vec<String> = match names {
        Err(e) if matches!(e.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory) => Vec::new(),
        names => names.map_err(|error| Failure::io("read", &folder, &error))?,
    };
    let mark = |name: String| Some((Card::parse(&name)?, name));
    Ok(names.into_iter().filter_map(mark).collect())
}

pub fn is_marked(system: &System, card: Card) -> Result<bool> {
    Ok(marks(system)?.iter().any(|(marked, _)| marked.is(card)))
}

/// Keeps others from wiping or marking the card, while the file is open.
pub(crate) fn lock(system: &System, address: Address) -> Result<File> {
    file::lock(system, &format!("wipe-{address}"))
}

/// Returns once the mark would outlast a crash of the host.
pub fn mark(system: &System, card: Card) -> Result<()> {
    let _turn = lock(system, card.address)?;
    let path = system.path(FOLDER).join(card.name());
    let write = || {
        fs::create_dir_all(system.path(FOLDER))?;
        File::create(&path)?;
        // The two folders above it may be new too.
        let mut chain = path.ancestors().take(4);
        chain.try_for_each(|link| File::open(link)?.sync_all())
    };
    write().map_err(|error| Failure::io("write", &path, &error))
}

/// Takes the card's marks off, and says whether it had any.
pub fn unmark(system: &System, card: Card) -> Result<bool> {
    let mut own = marks(system)?;
    own.retain(|(marked, _)| marked.is(card));
    for (_, name) in &own {
        let path = system.path(FOLDER).join(name);
        match fs::remove_file(&path) {
            Err(error) if error.kind() != ErrorKind::NotFound => {
                return Err(Failure::io("remove", &path, &error))
            }
            _ => {}
        }
    }
    Ok(!own.is_empty())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fake::Machine;

    #[test]
    fn a_mark_follows_its_board() {
        let machine = Machine::new();
        let card = |address, byte: Option<u8>| Card {
            address: Address::parse(address).unwrap(),
            uuid: byte.map(|byte| Uuid([byte; 16])),
        };
        let is_dirty = |card| is_marked(&machine.system, card).unwrap();
        let (moved, successor) = (card("02:00.0", Some(1)), card("01:00.0", Some(2)));
        assert!(!is_dirty(moved));
        mark(&machine.system, card("01:00.0", Some(1))).unwrap();
        assert!(is_dirty(moved) && is_dirty(card("01:00.0", None)));
        assert!(!is_dirty(successor) && !is_dirty(card("02:00.0", None)));

        assert!(!unmark(&machine.system, successor).unwrap());
        assert!(unmark(&machine.system, moved).unwrap());
        assert!(!is_dirty(card("01:00.0", None)));
    }
}
