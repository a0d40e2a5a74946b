// SPDX-License-Identifier: GPL-2.0

//! What both hooks do with a guest's GPUs: wipe them if that is due, and check them.

use super::gate::Gate;
use super::wiping::{self, Wiped};
use crate::{output::Output, select::Selector};
use nvgsp::{Address, System};
use nvgsp_host::{failure::Result, parallel::concurrently};
use nvgsp_verdict::{examine_all, Look, Reader, Report};

impl Gate<'_> {
    /// The wipe comes first, so that the verdict is on the GPU as the next guest gets it.
    pub fn examine(&self, gpus: &[Address]) -> Result<(Vec<Wiped>, Vec<Report>)> {
        let names: Vec<_> = gpus.iter().copied().map(Selector::Address).collect();
        let look = Look {
            strict: self.policy.strict,
            ..Look::by(Reader::Hook)
        };
        let mut away = gpus.to_vec();
        away.retain(|&gpu| self.vm && self.system.gpu(gpu).is_some_and(|gpu| !gpu.is_bound()));
        let work = |system: &System| {
            let wiped = concurrently(gpus, |&gpu| {
                wiping::wipe_if_due(Gate { system, ..*self }, gpu)
            });
            (wiped, examine_all(system, &names, look))
        };
        match away.is_empty() {
            true => Ok(work(self.system)),
            false => nvgsp_vm::remote::run(self.system, &away, false, work),
        }
    }

    pub fn judge(&self, gpus: &[Address]) -> Result<Output> {
        let (cards, outcome) = match self.examine(gpus) {
            Ok((cards, reports)) => (cards, self.conclude(&reports)),
            Err(failure) => {
                let cards = gpus.iter().map(|&gpu| Wiped::not(*self, gpu, &failure));
                (cards.collect(), self.not_judged(failure))
            }
        };
        match (outcome, wiping::require_clean(*self, &cards)) {
            (Ok(output), Ok(())) => wiping::hand_out(*self, &cards).map(|()| output),
            (Err(mut unfit), dirty) => {
                unfit.and_undoing(dirty);
                Err(unfit)
            }
            (_, Err(dirty)) => Err(dirty),
        }
    }
}
