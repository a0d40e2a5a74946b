// SPDX-License-Identifier: GPL-2.0

//! Remote procedure calls to the firmware, over two ring buffers in host memory.

mod event;
mod irq;
mod queue;
mod reply;
mod ring;
mod trace;
mod wait;

pub(super) use event::{Event, Handler, NvlinkError};
pub(super) use irq::IrqState;
pub(super) use queue::{Command, Queue};
pub(crate) use trace::Trace;
