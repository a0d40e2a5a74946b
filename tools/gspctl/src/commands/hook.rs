// SPDX-License-Identifier: GPL-2.0

//! What `packaging/hook` runs for libvirt and for Proxmox.

mod domain;
mod gate;
mod judging;
pub mod libvirt;
pub mod proxmox;
#[cfg(test)]
mod tests;
mod wiping;
