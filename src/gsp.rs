// SPDX-License-Identifier: GPL-2.0

//! The GPU's system processor. Each module here uses only those that are listed after it.

pub(crate) mod supervisor;

pub(crate) mod wipe;

pub(crate) mod diag;

pub(crate) mod boot;

pub(crate) mod rm;

pub(crate) mod rpc;
