// SPDX-License-Identifier: GPL-2.0

//! Tests the page tables through which the GPU reads the GSP image, for hosts with pages of 4, 16
//! and 64 KiB.

use super::for_all;
use crate::gsp::boot::pages::{self, Radix3, FILE_START};
use proptest::prelude::*;
use std::collections::BTreeMap;

const HOST_PAGES: [usize; 3] = [4 << 10, 16 << 10, 64 << 10];
const GSP_PAGE: usize = 4096;
/// The sizes of the images in NVIDIA's two GSP firmware files.
const REAL_SIZES: [usize; 2] = [28_528_288, 63_541_248];

/// Returns a function that gives the bus address of each `size`-byte piece of a buffer. The
/// addresses descend and have gaps, so that no two pieces are contiguous.
fn scattered(base: u64, size: usize) -> impl Fn(usize) -> u64 + Copy {
    move |index| base - (2 * index * size) as u64
}

/// Builds the page tables for an image, and walks them as the GPU does. Returns the address that
/// the GPU finds for each page of the image.
fn walk(len: usize, host_page: usize, image: impl Iterator<Item = u64>) -> Option<Vec<u64>> {
    let radix = Radix3::new(len, host_page)?;
    let page_at = scattered(1 << 46, host_page);
    let address_of = |page| (page < radix.host_pages()).then(|| page_at(page));
    let mut memory = BTreeMap::new();
    radix.fill(image, address_of, |page, offset, entry| {
        assert!(offset + 8 <= host_page);
        let old = memory.insert(address_of(page)? + offset as u64, entry);
        assert_eq!(old, None, "two entries share a place");
        Some(())
    })?;

    let look_up = |page: usize| {
        [18, 9, 0].into_iter().fold(page_at(0), |table, shift| {
            assert_eq!(table % GSP_PAGE as u64, 0);
            memory[&(table + 8 * (page as u64 >> shift & 511))]
        })
    };
    Some((0..len.div_ceil(GSP_PAGE)).map(look_up).collect())
}

/// Checks that the page tables lead to the `len` bytes at offset `start` of a buffer. The buffer
/// has `size` bytes, and is scattered in pieces of `piece` bytes.
fn check_tables(len: usize, host_page: usize, start: usize, size: usize, piece: usize) {
    let piece_at = scattered(1 << 40, piece);
    let run = |index| (piece_at(index), piece.min(size - index * piece) as u64);
    let image = pages::split((0..size.div_ceil(piece)).map(run)).skip(start / GSP_PAGE);

    let bytes = (start..start + len).step_by(GSP_PAGE);
    let expected = bytes.map(|byte| piece_at(byte / piece) + (byte % piece) as u64);
    let found = walk(len, host_page, image).expect("no tables");
    assert!(found.into_iter().eq(expected), "{len} in {host_page}");
}

fn check_mapped_and_copied(len: usize, host_page: usize) {
    let size = pages::buffer_size(64 + len, host_page);
    assert_eq!(size % host_page, 0);
    assert!((0..host_page).contains(&(size - (FILE_START + 64 + len))));
    let start = pages::pages_before(64).unwrap() * GSP_PAGE;
    assert_eq!(start, FILE_START + 64);
    check_tables(len, host_page, start, size, host_page);

    let piece = pages::piece_size(host_page);
    assert_eq!(piece % host_page, 0);
    check_tables(len, host_page, 0, len, piece);
}

#[test]
fn the_gpu_finds_the_real_images() {
    for host_page in HOST_PAGES {
        for len in REAL_SIZES {
            check_mapped_and_copied(len, host_page);
        }
    }
}

#[test]
fn the_gpu_finds_an_image_of_any_size() {
    let near_an_edge = (1..1100usize, 0..3usize).prop_map(|(n, off)| n * GSP_PAGE + off - 1);
    for_all(100, near_an_edge, |len| {
        for host_page in HOST_PAGES {
            check_mapped_and_copied(len, host_page);
        }
    });
    // An image larger than 1 GiB needs a second table at the middle level.
    check_mapped_and_copied((1 << 30) + 1, 16 << 10);
}

#[test]
fn tables_share_large_host_pages() {
    let taken = |host_page| Radix3::new(REAL_SIZES[1], host_page).unwrap().host_pages();
    assert_eq!(HOST_PAGES.map(taken), [33, 9, 3]);
}

#[test]
fn only_an_image_on_a_gsp_page_is_mapped() {
    let offsets = [0, 64, 128, 4096, 4096 + 64, usize::MAX];
    let expected = [None, Some(1), None, None, Some(2), None];
    assert_eq!(offsets.map(pages::pages_before), expected);
}

#[test]
fn impossible_tables_are_refused() {
    for host_page in HOST_PAGES {
        for len in [0, (512 << 30) + 1, usize::MAX] {
            assert!(Radix3::new(len, host_page).is_none());
        }
        let one_short = pages::split([(1 << 40, 2 * GSP_PAGE as u64)].into_iter());
        assert_eq!(walk(2 * GSP_PAGE + 1, host_page, one_short), None);
    }
}
