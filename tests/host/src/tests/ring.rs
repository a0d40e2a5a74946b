// SPDX-License-Identifier: GPL-2.0

//! Tests the message ring, starting from every slot in turn so that each wrap-around is covered.

use super::{for_all, refusal};
use crate::{
    exercise::{
        ring::{
            peer::{Shared, HEADER, READ_POINTER, SLOT, SLOTS, STATUS_QUEUE, WRITE_POINTER},
            Session,
        },
        RING,
    },
    gsp::rpc::ring::MAX_ELEMENT,
};
use proptest::{collection::vec, prelude::*};
use std::cell::{Cell, RefCell};

/// The largest payload of one message, in bytes.
const MAX_PAYLOAD: usize = 65_456;

/// Runs `check` once for each slot, with both queues empty and positioned at that slot. At least
/// one message has passed by then, because the driver learns where the firmware's read pointer is
/// only from the first message.
fn at_every_position(check: impl Fn(&mut Session<'_>)) {
    for position in 1..=SLOTS {
        let memory = Shared::new();
        let mut session = Session::new(&memory);
        for _ in 0..position {
            round_trip(&mut session, SLOT - HEADER);
        }
        check(&mut session);
    }
}

fn round_trip(session: &mut Session<'_>, len: usize) {
    assert!(session.send(76, len).unwrap() && session.take());
    assert!(session.post(77, len) && session.receive().unwrap());
}

/// Makes the driver receive the next message, which it must refuse, and returns the error's text.
fn refused(session: &mut Session<'_>) -> String {
    refusal(session.ring.receive(&mut vec![0; MAX_ELEMENT]))
}

#[test]
fn messages_of_every_edge_length_pass_both_ways() {
    for len in [0, 1, 4, 8, 4016, 4017, 8113, MAX_PAYLOAD - 1, MAX_PAYLOAD] {
        at_every_position(|session| round_trip(session, len));
    }
}

#[test]
fn a_full_queue_keeps_one_slot_empty_and_loses_nothing() {
    for (len, fit) in [(0, 62), (4017, 31), (MAX_PAYLOAD, 3)] {
        at_every_position(|session| {
            let sent = (0..99)
                .take_while(|&n| session.send(n, len).unwrap())
                .count();
            let posted = (0..99).take_while(|&n| session.post(n, len)).count();
            assert_eq!((sent, posted), (fit, fit));
            for _ in 0..fit {
                assert!(session.take() && session.receive().unwrap());
            }
            assert!(!session.take() && !session.receive().unwrap());
        });
    }
}

#[test]
fn damage_is_refused_and_named() {
    // Each case has the offset of a field in the element, its new value, whether the checksum is
    // corrected, and the expected error.
    let cases = [
        (80, 1, false, "checksum"),
        (36, 1000, true, "sequence number 1000"),
        (40, 0, true, "slot count 0"),
        (40, 3, true, "slot count 3"),
        (40, 1, true, "length 5032"),
        (56, 31, true, "length 31"),
        (56, u32::MAX, true, "length 4294967295"),
    ];
    for (field, value, reseal, expected) in cases {
        at_every_position(|session| {
            session.post(77, 5000);
            session.peer.alter_next(field, value, reseal);
            let text = refused(session);
            assert!(text.contains(expected), "{text}");
        });
    }
}

#[test]
fn an_out_of_range_pointer_is_refused() {
    at_every_position(|session| {
        session.honest = false;
        for value in [63, u32::MAX] {
            session.peer.memory.set(STATUS_QUEUE + WRITE_POINTER, value);
            session.peer.memory.set(STATUS_QUEUE + READ_POINTER, value);
            assert!(refused(session).contains("pointer"));
            assert_eq!(session.send(76, 0), None);
        }
    });
}

#[test]
fn a_length_that_changes_after_its_check_is_not_used() {
    at_every_position(|session| {
        session.post(77, 100);
        let length = session.peer.next_element() + 56;
        session.peer.memory.set_during_read(length, 60_000, 0);
        assert!(session.receive().unwrap());
        assert_eq!(session.peer.memory.get(length), 60_000);
    });
}

#[test]
fn any_order_of_traffic_arrives_in_order() {
    let len = prop_oneof![0..100usize, 0..10_000usize, 0..=MAX_PAYLOAD];
    at_every_position(|session| {
        let session = RefCell::new(session);
        for_all(3, vec((0..4, len.clone(), any::<u32>()), 100), |steps| {
            let mut session = session.borrow_mut();
            for (action, len, function) in steps {
                match action {
                    0 => session.post(function, len),
                    1 => session.receive().unwrap(),
                    2 => session.send(function, len).unwrap(),
                    _ => session.take(),
                };
            }
        });
    });
}

#[test]
fn a_hostile_firmware_gets_nothing_unchecked_through() {
    let action = prop_oneof![8 => 0..4u8, 1 => 4..7u8];
    let value = prop_oneof![0..70u32, any::<u32>()];
    let step = (action, any::<u8>(), 0..9000u16, value).prop_map(|(action, flag, len, value)| {
        [
            &[action, flag][..],
            &len.to_le_bytes(),
            &value.to_le_bytes(),
        ]
        .concat()
    });
    let script = vec(step, 40);
    let (runs, accepted) = (Cell::new(0), Cell::new(0));
    for position in 0..SLOTS {
        let post_and_receive = [0, 1].map(|action| [action, 0, 0, 0, 0, 0, 0, 0]).concat();
        let advance = post_and_receive.repeat(position);
        for_all(30, &script, |steps| {
            let ok = (RING.run)(&[advance.clone(), steps.concat()].concat());
            runs.set(runs.get() + 1);
            accepted.set(accepted.get() + u32::from(ok));
        });
    }
    assert!((1..runs.get()).contains(&accepted.get()));
}
