// SPDX-License-Identifier: GPL-2.0

//! The GPU's interrupt tree. Every stage of the tree is edge-triggered.

const LEAF: u32 = 0xb8_1000;
const LEAF_ENABLE: u32 = 0xb8_1200;
const LEAF_DISABLE: u32 = 0xb8_1400;
const TOP: u32 = 0xb8_1600;
const TOP_ENABLE: u32 = 0xb8_1608;
const TOP_DISABLE: u32 = 0xb8_1610;
const TRIGGER: u32 = 0xb8_1640;

const GSP_VECTOR: u32 = 155;

pub(crate) struct Tree {
    leaves: Vec<u32>,
    enabled: Vec<u32>,
    top_enabled: u32,
    gsp_line: bool,
    /// Whether the next MSI may be sent. Sending an MSI clears this until the driver re-arms it.
    pub armed: bool,
    pub uses_msix: bool,
}

impl Tree {
    pub fn new(leaves: usize) -> Self {
        Self {
            leaves: vec![0; leaves],
            enabled: vec![0; leaves],
            top_enabled: 0,
            gsp_line: false,
            armed: true,
            uses_msix: false,
        }
    }

    /// Returns whether the driver re-arms interrupts at the top of the tree. That is the case for
    /// MSI-X, and for MSI from Hopper on.
    pub fn rearms_at_top(&self) -> bool {
        self.uses_msix || self.leaves.len() > 8
    }

    fn top(&self) -> u32 {
        let pending = self
            .leaves
            .iter()
            .zip(&self.enabled)
            .map(|(leaf, enabled)| leaf & enabled != 0);
        pending.enumerate().fold(0, |top, (index, pending)| {
            top | u32::from(pending) << (index / 2)
        })
    }

    pub fn asserted(&self) -> bool {
        self.top() & self.top_enabled != 0
    }

    /// Returns the MSI-X entry of the asserted interrupt. Each top-level bit has its own entry.
    pub fn entry(&self) -> u32 {
        (self.top() & self.top_enabled).trailing_zeros()
    }

    pub fn latch(&mut self, vector: u32) {
        if let Some(leaf) = self.leaves.get_mut(vector as usize / 32) {
            *leaf |= 1 << (vector % 32);
        }
    }

    pub fn set_gsp_line(&mut self, high: bool) {
        if high && !self.gsp_line {
            self.latch(GSP_VECTOR);
        }
        self.gsp_line = high;
    }

    /// Splits the address of a leaf register into the base of its bank and the leaf's index.
    fn leaf(&self, register: u32) -> Option<(u32, usize)> {
        let index = (register as usize & 0x1ff) / 4;
        (index < self.leaves.len()).then_some((register & !0x1ff, index))
    }

    pub fn read(&self, register: u32) -> Option<u32> {
        match (register, self.leaf(register)) {
            (TOP, _) => Some(self.top()),
            (TOP_ENABLE | TOP_DISABLE, _) => Some(self.top_enabled),
            (_, Some((LEAF, index))) => Some(self.leaves[index]),
            (_, Some((LEAF_ENABLE | LEAF_DISABLE, index))) => Some(self.enabled[index]),
            _ => None,
        }
    }

    pub fn write(&mut self, register: u32, value: u32) -> Option<()> {
        match (register, self.leaf(register)) {
            (TOP_ENABLE, _) => {
                self.armed |= self.rearms_at_top() && value & !self.top_enabled != 0;
                self.top_enabled |= value;
            }
            (TOP_DISABLE, _) => self.top_enabled &= !value,
            (TRIGGER, _) => self.latch(value & 0xfff),
            (_, Some((LEAF, index))) => self.leaves[index] &= !value,
            (_, Some((LEAF_ENABLE, index))) => self.enabled[index] |= value,
            (_, Some((LEAF_DISABLE, index))) => self.enabled[index] &= !value,
            _ => return None,
        }
        Some(())
    }
}
