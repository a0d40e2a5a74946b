// SPDX-License-Identifier: GPL-2.0

//! One module for each command. No command uses another: shared code is in `views` or in a crate.

pub mod bind;
pub mod call;
pub mod check;
pub mod controls;
pub mod dump;
pub mod ecc;
pub mod exec;
pub mod handover;
pub mod health;
pub mod history;
pub mod hook;
pub mod inventory;
pub mod list;
pub mod logs;
pub mod manual;
pub mod memory;
pub mod metrics;
pub mod nvlink;
pub mod report;
pub mod sensors;
pub mod service;
pub mod setup;
pub mod trial;
pub mod vgpu;
pub mod wipe;
pub mod xids;
