// SPDX-License-Identifier: GPL-2.0

//! Sample inputs that the layout's KUnit suite and its host tests share.

use crate::gsp::boot::layout::{Heap, Inputs, FRTS_SIZE};

/// A GA102 with 24 GiB and no display.
pub(crate) const GA102: Inputs = Inputs {
    vram: 24 << 30,
    vga_workspace: None,
    lock: None,
    frts_size: FRTS_SIZE,
    heap: Heap::LIBOS3,
    scrubbed: Some(256 << 20),
    bootloader_size: 0x6000,
    image_size: 63_541_248,
    retry: 0,
};
