// SPDX-License-Identifier: GPL-2.0

//! A fake driver that the tests of RM share.

mod boards;
mod controls;
mod faults;
mod links;
mod objects;
mod sensors;

use std::cell::RefCell;

use super::{objects::INTERNAL_SUBDEVICE, *};

const CLIENT: u32 = 0xc1d0_0001;
const DEVICE: u32 = 0xde1d_0000;
const SUBDEVICE: u32 = 0x5d1d_0000;
const CARVEOUT: Carveout = Carveout {
    non_wpr_heap: 0xf770_0000,
    frts: 0xffe0_0000,
};

/// System memory that starts at address 0 and records each write.
#[derive(Default)]
struct Ram {
    bytes: RefCell<Vec<u8>>,
    writes: RefCell<Vec<(u64, Vec<u8>)>>,
}

impl Memory for Ram {
    fn read(&self, address: u64, bytes: &mut [u8]) -> Result<(), String> {
        let ram = self.bytes.borrow();
        let range = address as usize..address as usize + bytes.len();
        bytes.copy_from_slice(ram.get(range).ok_or("unmapped")?);
        Ok(())
    }

    fn write(&self, address: u64, bytes: &[u8]) -> Result<(), String> {
        self.writes.borrow_mut().push((address, bytes.to_vec()));
        let mut ram = self.bytes.borrow_mut();
        let range = address as usize..address as usize + bytes.len();
        ram.get_mut(range).ok_or("unmapped")?.copy_from_slice(bytes);
        Ok(())
    }
}

/// Builds a structure of `size` bytes that starts with the given words.
fn words(size: usize, start: &[u32]) -> Vec<u8> {
    let mut bytes = vec![0; size];
    Params::new(&mut bytes).set32s(0, start);
    bytes
}

fn word(bytes: &[u8], at: usize) -> u32 {
    u32::from_le_bytes(bytes[at..][..4].try_into().unwrap())
}

struct Host {
    rm: Rm,
    ram: Ram,
}

impl Host {
    /// Boots a GPU, and allocates one client, device and subdevice.
    fn new(chip: &str) -> Self {
        let mut host = Self {
            rm: Rm::new(Board {
                chip: chip.parse().unwrap(),
                vram_size: 4 << 30,
                serial: 7,
            }),
            ram: Ram::default(),
        };
        host.boot();
        host
    }

    fn boot(&mut self) {
        self.rm.boot(CARVEOUT);
        self.open(CLIENT);
    }

    fn inject(&mut self, text: &str) {
        let fault: Fault = text.parse().unwrap();
        match fault.kind {
            crate::FaultKind::Board(kind) => self.rm.inject(kind, fault),
            other => panic!("{other:?} is no fault of the board"),
        }
    }

    fn open(&mut self, client: u32) {
        assert_eq!(self.alloc([client, 0, 0, 0], &words(120, &[client])), 0);
        let device = words(56, &[0, client]);
        assert_eq!(self.alloc([client, client, DEVICE, 0x80], &device), 0);
        assert_eq!(self.alloc([client, DEVICE, SUBDEVICE, 0x2080], &[0; 4]), 0);
    }

    /// Allocates an object. `header` holds the client, the parent, the object and the class.
    fn alloc(&mut self, header: [u32; 4], params: &[u8]) -> u32 {
        let mut message = words(32, &[&header[..], &[0, params.len() as u32]].concat());
        message.extend(params);
        let answer = self.rm.call(GSP_RM_ALLOC, &message, &self.ram);
        assert_eq!(answer.result, word(&answer.payload, 16));
        answer.result
    }

    fn free(&mut self, client: u32, object: u32) -> u32 {
        let message = words(16, &[client, 0, object]);
        self.rm.call(FREE, &message, &self.ram).result
    }

    fn control_on(&mut self, client: u32, object: u32, id: u32, params: &[u8]) -> (u32, Vec<u8>) {
        let mut message = words(24, &[client, object, id, 0, params.len() as u32]);
        message.extend(params);
        let mut answer = self.rm.call(GSP_RM_CONTROL, &message, &self.ram);
        assert_eq!((answer.result, &answer.payload[..12]), (0, &message[..12]));
        (word(&answer.payload, 12), answer.payload.split_off(24))
    }

    fn control(&mut self, id: u32, params: &[u8]) -> (u32, Vec<u8>) {
        let object = if id >> 16 == 0x80 { DEVICE } else { SUBDEVICE };
        self.control_on(CLIENT, object, id, params)
    }

    /// Sends a control that must succeed.
    #[track_caller]
    fn ask(&mut self, id: u32, size: usize, start: &[u32]) -> Vec<u8> {
        let (status, reply) = self.control(id, &words(size, start));
        assert_eq!(status, 0, "control {id:#x}");
        reply
    }

    #[track_caller]
    fn complained(&mut self, text: &str) {
        let all = self.rm.take_complaints();
        assert!(matches!(&all[..], [one] if one.contains(text)), "{all:?}");
    }
}

impl Drop for Host {
    fn drop(&mut self) {
        let unexpected = self.rm.take_complaints();
        assert!(
            unexpected.is_empty() || std::thread::panicking(),
            "{unexpected:?}"
        );
    }
}

#[test]
fn static_info_describes_the_board() {
    let mut host = Host::new("tu117");
    let answer = host.rm.call(GET_GSP_STATIC_INFO, &[0xff; 1656], &host.ram);
    let info = answer.payload;
    assert_eq!(answer.result, 0);
    assert!(info[1260..].starts_with(b"NVIDIA GeForce GTX 1650\0"));
    assert_eq!(info[1224..1232], (4u64 << 30).to_le_bytes());
    assert_eq!(info[36..52], host.rm.state.board.uuid());

    let (client, subdevice) = (word(&info, 1600), word(&info, 1608));
    let (status, table) = host.control_on(client, subdevice, 0x2080_0a5c, &[0; 2068]);
    let mut entries = table[4..].chunks(16).take(word(&table, 0) as usize);
    let gsp = entries.find(|entry| word(entry, 0) == 50).unwrap();
    assert_eq!((status, word(gsp, 8)), (0, 155));
}

#[test]
fn malformed_messages_are_refused() {
    let mut host = Host::new("ga102");
    assert_eq!(host.rm.call(999, &[], &host.ram).result, 0xff10_0001);
    for function in [FREE, GET_GSP_STATIC_INFO, GSP_RM_CONTROL, GSP_RM_ALLOC] {
        for length in [0, 15, 23, 33] {
            let answer = host.rm.call(function, &vec![0; length], &host.ram);
            assert_eq!(answer.result, 0x3a);
            host.complained(&format!("function {function}"));
        }
    }
}
