// SPDX-License-Identifier: GPL-2.0

//! Detects firmware failures, and keeps the evidence: logs, crash reports, Xids and the dump.

pub(crate) mod dump;
pub(crate) mod history;
pub(crate) mod logs;
pub(crate) mod nocat;
pub(crate) mod recovery;
pub(crate) mod xids;

mod crashcat;
mod health;
mod severity;

use kernel::{prelude::*, sync::Arc};

use crate::{gpu::Gpu, gsp::rpc::Trace};
use health::Health;
use history::History;
use logs::Logs;
use nocat::Journal;
use xids::Xids;

/// The diagnostic state of one GPU. It is kept across boots of the firmware.
#[pin_data]
pub(crate) struct Diagnostics {
    pub(crate) logs: Logs,
    pub(crate) trace: Arc<Trace>,
    pub(crate) history: Arc<History>,
    pub(crate) xids: Arc<Xids>,
    #[pin]
    pub(super) nocat: Journal,
    #[pin]
    pub(super) health: Health,
    gpu: Arc<Gpu>,
}

impl Diagnostics {
    #[inline(never)]
    pub(super) fn new(gpu: &Arc<Gpu>, history: Arc<History>) -> Result<Arc<Self>> {
        let xids = Arc::pin_init(Xids::new(gpu.clone(), history.clone()), GFP_KERNEL)?;
        let diagnostics = try_pin_init!(Self {
            logs: Logs::new(gpu)?,
            trace: Arc::pin_init(Trace::new(), GFP_KERNEL)?,
            history,
            nocat <- Journal::new(),
            health <- Health::new(gpu, xids.clone()),
            xids,
            gpu: gpu.clone(),
        });
        Arc::pin_init(diagnostics, GFP_KERNEL)
    }

    /// Resets the per-boot state before the firmware is started.
    pub(super) fn restart(&self) -> Result {
        self.xids.restart();
        self.history.recovery.restart();
        self.nocat.restart();
        self.health.restart()?;
        self.logs.restart()
    }
}
