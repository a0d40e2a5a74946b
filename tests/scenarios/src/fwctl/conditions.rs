// SPDX-License-Identifier: GPL-2.0

//! Tests each condition that the driver puts on a control's parameters, with values just inside and
//! just outside the limit. The offsets come from NVIDIA's headers.

use super::{examine, table, Case, CONDITIONAL, EVERYTHING};
use crate::fwtest::{self, word, Request};
use anyhow::Result;
use vm::{Guest, Suite};

const PERFMON: (u32, usize) = (0x2080_2096, 55_888);

pub fn register(suite: &mut Suite) {
    suite.debug("field_conditions", field_conditions);
    suite.debug("perfmon_is_scrubbed", perfmon_is_scrubbed);
}

/// Builds a list of test cases, one control at a time.
#[derive(Default)]
struct Cases {
    all: Vec<Case>,
    control: u32,
    /// The request from which the current control's cases start. It has scope 3, the highest, so
    /// that only a parameter can cause a refusal.
    base: Request,
}

impl Cases {
    fn of(&mut self, control: u32, size: usize) -> &mut Self {
        (self.control, self.base) = (control, Request::new(control, size).scope(3));
        self
    }

    /// Sets the 32-bit word at offset `at` in all later cases for this control.
    fn given(&mut self, at: usize, value: u32) -> &mut Self {
        self.base = self.base.set32(at, value);
        self
    }

    fn add(&mut self, request: Request, errno: &'static str) -> &mut Self {
        let control = self.control;
        self.all.push(Case {
            control,
            request,
            errno,
        });
        self
    }

    fn accepts_and_refuses(&mut self, at: usize, good: &[u8], bad: &[u8]) -> &mut Self {
        self.add(self.base.set(at, good), "OK");
        self.add(self.base.set(at, bad), "EINVAL")
    }

    fn flag(&mut self, at: usize) -> &mut Self {
        self.accepts_and_refuses(at, &[1], &[2])
    }

    fn at_most(&mut self, at: usize, most: u32) -> &mut Self {
        self.add(self.base.set32(at, u32::MAX), "EINVAL");
        self.accepts_and_refuses(at, &most.to_le_bytes(), &(most + 1).to_le_bytes())
    }

    fn at_most64(&mut self, at: usize, most: u64) -> &mut Self {
        self.add(self.base.set64(at, u64::MAX), "EINVAL");
        self.accepts_and_refuses(at, &most.to_le_bytes(), &(most + 1).to_le_bytes())
    }

    /// Adds a case for each single bit of the word at `at`. Only the bits in `mask` must be
    /// accepted.
    fn within(&mut self, at: usize, mask: u32) -> &mut Self {
        for bit in (0..32).map(|bit| 1 << bit) {
            let errno = if mask & bit != 0 { "OK" } else { "EINVAL" };
            self.add(self.base.set32(at, bit), errno);
        }
        self
    }

    /// Adds cases for a 64-bit mask of NVLinks at `at`, in which only links 0 to 31 are valid.
    fn links(&mut self, at: usize) -> &mut Self {
        self.at_most64(at, u32::MAX.into())
    }

    fn needs_scope(&mut self, request: Request, scope: u32) -> &mut Self {
        self.add(request.scope(scope - 1), "EPERM");
        self.add(request.scope(scope), "OK")
    }

    /// Adds cases for parameters that are a count followed by `slots` pairs of index and data,
    /// where only the indices in `good` are valid. Later cases start from a full list of valid
    /// entries.
    fn list(&mut self, slots: usize, good: &[u32]) -> &mut Self {
        let pair = u64::from(good[0]).to_le_bytes();
        self.base = self.base.set(4, &pair.repeat(slots));
        self.at_most(0, slots as u32).given(0, slots as u32);
        let last = 8 * slots - 4;
        for index in (0..0x42).chain([0x100 + good[0], 1 << 31 | good[0]]) {
            let errno = if good.contains(&index) {
                "OK"
            } else {
                "EINVAL"
            };
            self.add(self.base.set32(last, index), errno);
        }
        self.add(self.base.set32(4, 0x41), "EINVAL");
        // The driver must ignore entries beyond the count.
        self.add(self.base.set32(0, 1).set32(12, 0x41), "OK")
    }
}

fn lists(cases: &mut Cases) {
    // Only the indices that NVIDIA's driver forwards to the firmware, rather than answering itself.
    let memory = [
        0x01, 0x02, 0x04, 0x0b, 0x0c, 0x0d, 0x14, 0x19, 0x1a, 0x1b, 0x1c, 0x21, 0x22, 0x23, 0x25,
        0x2b, 0x35, 0x37, 0x38,
    ];
    cases.of(0x2080_1303, 460).list(57, &memory);
    cases.of(0x2080_0810, 124).list(15, &[0, 1]);

    let bus: Vec<u32> = (0x18..=0x2b).chain([0x14, 0x2d]).collect();
    cases.of(0x2080_1823, 420).list(52, &bus);
    for index in bus {
        let request = cases.base.set32(412, index);
        match index {
            0x20..=0x23 | 0x28..=0x2b => cases.needs_scope(request, 2),
            _ => cases.add(request.scope(1), "OK"),
        };
    }
}

fn memory_errors(cases: &mut Cases) {
    cases.of(0x2080_0134, 4).at_most(0, 1);
    // The flags; then the flags and the two halves of the route in grRouteInfo.
    cases.of(0x2080_012f, 1464).at_most(1444, 1);
    cases.within(1448, 0).within(1456, 0).within(1460, 0);

    cases.of(0x2080_0136, 8).within(0, 3).flag(4);
    cases.needs_scope(cases.base.set32(0, 1), 2);
    cases.needs_scope(cases.base.set32(0, 2), 3);
    cases.needs_scope(cases.base.set32(0, 1).set(4, &[1]), 3);
    cases.of(0x2080_1348, 1040).at_most(1028, 511);
}

fn links(cases: &mut Cases) {
    cases.of(0x2080_1813, 76).within(0, 0x7fff_ffff);
    cases.of(0x2080_1819, 32).within(0, 0x7f);
    cases.of(0x2080_1805, 4).at_most(0, 6);

    cases.of(0x2080_0a93, 3600).links(0).flag(12);
    cases.of(0x2080_3004, 16_912).links(8);
    cases.of(0x2080_3009, 80).at_most(0, 31);
    cases.of(0x2080_3005, 16).links(8);
    cases.of(0x2080_3081, 1032).links(0);
    cases
        .given(0, 1 << 31 | 1)
        .at_most(8, 4)
        .at_most(8 + 31 * 16, 4);
    // Three limits: counter 106 is valid and 107 is not; 28 counters may be requested and 29 may
    // not; and that count covers both words of the mask.
    cases.of(0x2080_3050, 28_696).links(0);
    cases.accepts_and_refuses(21, &[1 << 2], &[1 << 3]);
    cases.accepts_and_refuses(8, &[0xff, 0xff, 0xff, 0x0f], &[0xff, 0xff, 0xff, 0x1f]);
    cases
        .given(8, 0x07ff_ffff)
        .accepts_and_refuses(16, &[1], &[3]);
}

fn other_controls(cases: &mut Cases) {
    cases
        .of(0x2080_200b, 780)
        .at_most(0, 15)
        .within(4, 7)
        .at_most(776, 32);
    cases.of(0x2080_2087, 12).at_most(0, 4);
    cases
        .of(PERFMON.0, PERFMON.1)
        .accepts_and_refuses(0, &[2], &[1])
        .accepts_and_refuses(0, &[0], &[3]);
    cases.at_most(4, 72 * 776).at_most(8, 72).at_most(12, 71);
    cases.of(0x2080_3602, 88).at_most(0, 0);
    cases.of(0x2080_0a63, 4328).at_most(0, 0);
    cases.of(0x2080_0181, 280).within(0, 0xc000_00ff).flag(276);
    cases.of(0x2080_4006, 520).at_most(0, 0);
}

fn upload(cases: &mut Cases, vram: u64) {
    const TYPE_SIZE: usize = 5224;

    cases.of(0x2080_4003, 334_344).flag(0);
    // Set the flag that discards earlier types, or the uploads would add up to more than the limit.
    cases.given(0, 1).at_most(4, 64);
    // A type beyond the count may hold anything.
    cases.add(
        cases
            .base
            .set32(4, 63)
            .set(8 + 63 * TYPE_SIZE, &[0xff; 400]),
        "OK",
    );
    cases
        .given(4, 64)
        .accepts_and_refuses(8 + 4, &[b'x'; 31], &[b'x'; 32]);

    let last = 8 + 63 * TYPE_SIZE;
    for (at, size) in [
        (4, 32),
        (36, 32),
        (196, 128),
        (444, 64),
        (636, 64),
        (700, 128),
    ] {
        cases.accepts_and_refuses(last + at, &b"x".repeat(size - 1), &b"x".repeat(size));
    }
    // This string is UTF-16, so a single zero byte does not end it.
    cases.accepts_and_refuses(last + 508, &b"x\0".repeat(63), &b"x\0".repeat(64));
    // maxInstance, and the counts of placements.
    for at in [324, 4956, 5088] {
        cases.at_most(last + at, 32);
    }
    // fbLength, gspHeapSize, fbReservation and mappableVideoSize.
    for at in [392, 400, 408, 416] {
        cases.at_most64(last + at, vram);
    }
    // First profileSize. Then fbReservation, with fbLength already set to all of VRAM.
    cases.at_most64(last + 384, vram + vram / 15);
    cases.base = cases.base.set64(last + 392, vram);
    cases.at_most64(last + 408, vram / 15);
}

fn field_conditions(guest: &Guest) -> Result<()> {
    let gpu = fwtest::start(guest, EVERYTHING)?;
    let mut cases = Cases::default();
    lists(&mut cases);
    memory_errors(&mut cases);
    links(&mut cases);
    other_controls(&mut cases);
    upload(&mut cases, gpu.config.chip.vram_mib() << 20);

    for (id, entry) in table(guest, &gpu)? {
        let tested = cases.all.iter().any(|case| case.control == id);
        assert_eq!(entry.flags & CONDITIONAL != 0, tested, "control {id:#x}");
    }
    examine(guest, &gpu, &cases.all)
}

/// Checks that the driver clears the process ids, the name and the kernel pointer that the model
/// puts in each engine's utilisation sample.
fn perfmon_is_scrubbed(guest: &Guest) -> Result<()> {
    let gpu = fwtest::start(guest, EVERYTHING)?;
    let request = Request::new(PERFMON.0, PERFMON.1).set(0, &[2]).show();
    let reply = fwtest::batch(guest, &gpu, &[request])?.remove(0).ok()?;
    let engines = reply[16..]
        .chunks(776)
        .flat_map(|sample| sample[8..].chunks(128));
    let loads = [1200, 3700, 500, 900, 200, 100].into_iter().cycle();
    assert_eq!(engines.clone().count(), 72 * 6);
    for (engine, load) in engines.zip(loads) {
        assert_eq!((word(engine, 0), &engine[8..]), (load, &[0; 120][..]));
    }
    Ok(())
}
