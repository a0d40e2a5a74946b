// SPDX-License-Identifier: GPL-2.0

//! The gate on a simulated host. The ledger, the locks and the moves between drivers are real.

mod absence;
mod handover;
mod ledger;
mod libvirt;
mod pool;
mod properties;
mod settings;
mod setup;
mod world;
