// SPDX-License-Identifier: GPL-2.0

//! Everything that drives the GPU System Processor (GSP). Each module below may use only the
//! modules that are listed after it.

pub(crate) mod supervisor;

pub(crate) mod wipe;

pub(crate) mod diag;

pub(crate) mod boot;

pub(crate) mod rm;

pub(crate) mod rpc;
