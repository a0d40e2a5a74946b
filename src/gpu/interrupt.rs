// SPDX-License-Identifier: GPL-2.0

//! The GPU's interrupt controller, which is a tree. Each leaf has 32 vectors, and each subtree has
//! two leaves.
//!
//! Every level is edge-triggered, so an interrupt that is not cleared blocks all later ones.

use kernel::prelude::*;

use super::{is_denied, regs, Gpu};
use crate::sys::irq::Kind;

/// An interrupt vector whose number is valid for this chip.
#[derive(Clone, Copy)]
pub(crate) struct Vector(u32);

impl Vector {
    /// Returns the vector `number`, or `None` if this chip has no such vector.
    pub(crate) fn new(gpu: &Gpu, number: u32) -> Option<Self> {
        (number / 32 < gpu.family().interrupt_leaves).then_some(Self(number))
    }

    /// Returns the index of the vector's subtree, which is also its MSI-X entry.
    pub(crate) fn subtree(self) -> u32 {
        self.0 / 64
    }

    fn write_bit(self, gpu: &Gpu, leaves: usize) {
        gpu.write_at(leaf(leaves, self.0 / 32), 1 << (self.0 % 32));
    }

    /// Returns whether the vector is pending, whether or not it is enabled.
    pub(crate) fn is_pending(self, gpu: &Gpu) -> Result<bool> {
        let pending = gpu.read_at(leaf(regs::LEAF_PENDING, self.0 / 32))?;
        Ok(!is_denied(pending) && pending & (1 << (self.0 % 32)) != 0)
    }

    /// Enables delivery of the vector to the host.
    pub(crate) fn enable(self, gpu: &Gpu) {
        self.write_bit(gpu, regs::LEAF_ENABLE);
        gpu.write(regs::SUBTREE_ENABLE::from(1 << self.subtree()));
    }

    /// Disables delivery of the vector to the host.
    pub(crate) fn disable(self, gpu: &Gpu) {
        gpu.write(regs::SUBTREE_DISABLE::from(1 << self.subtree()));
        self.write_bit(gpu, regs::LEAF_DISABLE);
    }

    /// Clears the pending vector, so that its source can raise it again.
    pub(crate) fn acknowledge(self, gpu: &Gpu) {
        self.write_bit(gpu, regs::LEAF_PENDING);
    }

    /// Allows the GPU to send its next MSI or MSI-X message.
    pub(crate) fn rearm(self, gpu: &Gpu, kind: Kind) {
        if kind == Kind::Msi && gpu.family().has_msi_rearm {
            gpu.write(regs::MSI_REARM::from(0));
        } else {
            gpu.write(regs::SUBTREE_DISABLE::from(1 << self.subtree()));
            gpu.write(regs::SUBTREE_ENABLE::from(1 << self.subtree()));
        }
    }
}

/// Disables and clears every vector. Clearing is needed because a disabled vector can still become
/// pending.
pub(crate) fn silence(gpu: &Gpu) {
    for index in 0..gpu.family().interrupt_leaves {
        gpu.write_at(leaf(regs::LEAF_DISABLE, index), u32::MAX);
        gpu.write_at(leaf(regs::LEAF_PENDING, index), u32::MAX);
    }
}

fn leaf(first: usize, index: u32) -> usize {
    first + 4 * index as usize
}
