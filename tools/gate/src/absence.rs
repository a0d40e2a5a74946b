// SPDX-License-Identifier: GPL-2.0

//! Which GPUs a host should have, and what to say of one that is not running under nvgsp.

use crate::ledger::entry::Key;
use crate::ledger::{self, book::Book};
use nvgsp::{Address, Gpu, GpuName, RecoveryAction, State, System, Uuid};
use nvgsp_host::failure::{Failure, Kind};
use nvgsp_host::function::STUB;
use nvgsp_host::lookup::{self, bind_hint, is_vfio};
use nvgsp_host::{kernel, lost, permanent, state};
use nvgsp_verdict::{recovery_action, Check, Finding, Look, Outcome, Reader, Verdict};

const POWER_CYCLE: &str = "the GPU needs a power cycle: turn the host off and on";

/// A GPU that the ledger knows, and that nvgsp does not hold now.
struct Away {
    uuid: Uuid,
    /// Where the GPU was last seen. It is `None` if the GPU's record was damaged.
    address: Option<Address>,
    name: Option<String>,
    is_unfit: bool,
}

fn away(system: &System, book: &Book) -> Vec<Away> {
    let held = system.bound_gpus();
    let held: Vec<Uuid> = held.iter().filter_map(|gpu| gpu.uuid().ok()).collect();
    let present = book.entries.iter().filter(|(_, entry)| !entry.removed);
    let away = present.filter_map(|(key, entry)| {
        let (uuid, record) = (
            key.uuid().filter(|uuid| !held.contains(uuid))?,
            &entry.record,
        );
        let address = record.address.as_ref().or(entry.address.as_ref());
        let address = address.and_then(|text| Address::parse(text));
        let is_lost = record.damaged && record.name.is_none();
        (record.address.is_some() || is_lost).then(|| Away {
            uuid,
            address,
            name: record.name.clone(),
            is_unfit: record.verdict > Some(Verdict::Ok) || record.damaged || entry.is_barred(),
        })
    });
    away.collect()
}

/// Returns whether the gate has put the GPU on pci-stub.
pub fn is_parked(book: &Book, gpu: &Gpu) -> bool {
    let slot = book.slot(gpu.address());
    let is_known = slot.key.is_some() || !slot.homes.is_empty();
    is_known && gpu.driver().as_deref() == Some(STUB)
}

/// Returns whether the GPU at `address` is known to be another than the GPU with this `uuid`.
fn is_displaced(system: &System, book: &Book, address: Address, uuid: Uuid) -> bool {
    let is_held = system.gpu(address).is_some_and(|gpu| gpu.uuid().is_ok());
    let other = book.identified(address).and_then(Key::uuid);
    is_held || other.is_some_and(|other| other != uuid)
}

/// `wake` allows powering the GPU up for the question.
fn is_dead(gpu: &Gpu, wake: bool) -> bool {
    (wake || !gpu.is_powered_off()) && gpu.answers().is_ok_and(|answers| !answers)
}

/// Returns the GPUs that nvgsp holds, has lent or should hold, and those that were checked and have
/// gone since.
pub fn expected(system: &System, book: &Book) -> Vec<GpuName> {
    let (mut addresses, mut displaced) = (lookup::ours(system), Vec::new());
    let parked = system.gpus().into_iter().filter(|gpu| is_parked(book, gpu));
    addresses.extend(parked.map(|gpu| gpu.address()));
    for Away {
        uuid,
        address,
        is_unfit,
        ..
    } in away(system, book)
    {
        // Addresses can shift when a GPU drops out, so another GPU in its place proves nothing.
        let Some(address) = address.filter(|&at| !is_displaced(system, book, at, uuid)) else {
            displaced.push(GpuName::Uuid(uuid));
            continue;
        };
        // Unbinding an unfit GPU does not make its host fit.
        if is_unfit || system.gpu(address).is_none_or(|gpu| is_dead(&gpu, false)) {
            addresses.push(address);
        }
    }
    addresses.sort();
    addresses.dedup();
    let addresses = addresses.into_iter().map(GpuName::Address);
    addresses.chain(displaced).collect()
}

/// Returns the product name of the GPU that `name` stood for, and a finding about its absence. `why`
/// says that there is no such GPU.
pub fn missing(
    system: &System,
    book: &Book,
    name: GpuName,
    why: &Failure,
    look: Look,
) -> (Option<String>, Finding) {
    let mut gone = away(system, book);
    gone.retain(|gpu| {
        Some(name) == gpu.address.map(GpuName::Address) || name == GpuName::Uuid(gpu.uuid)
    });
    // A GPU that is with another driver has no UUID that nvgsp could read.
    let has_left = |at, uuid| system.gpu(at).is_none() || is_displaced(system, book, at, uuid);
    gone.retain(|gpu| gpu.address.is_none_or(|at| has_left(at, gpu.uuid)));
    let Some(first) = gone.first() else {
        return (None, Finding::unknown("missing", why));
    };
    let text = match (first.uuid, first.address) {
        (uuid, Some(address)) => format!("{uuid} was at {address}, and has left the bus"),
        (uuid, None) => format!("the record of {uuid} was damaged, so that GPU may be missing"),
    };
    let left = Failure::new(Kind::NotFound, text);
    let take_out = |book: &mut Book| {
        for gpu in &gone {
            let entry = book.entry(Key::Gpu(gpu.uuid));
            (entry.removed, entry.address, entry.record.address) = (true, None, None);
            let text = "an operator accepted that the GPU was taken out";
            book.log_for(Key::Gpu(gpu.uuid), gpu.address, "accept", None, text);
        }
    };
    let advice = "check the GPU's power and its slot; if the GPU was taken out,";
    let finding = match name.address() {
        Some(address) if permanent::is_own(system, address) => {
            let hint = format!("{advice} run `gspctl unbind --permanent {address}`");
            Finding::unknown("missing", &left.hint(hint))
        }
        _ if !look.accept => {
            let hint = format!("{advice} run `gspctl check --accept --gpu {name}`");
            Finding::unknown("missing", &left.hint(hint))
        }
        _ => match ledger::update(system, take_out) {
            Err(failure) => Finding::unknown("missing", &failure),
            Ok(()) => Finding {
                detail: Some(format!("taken as intended: {}", left.message)),
                ..Finding::ok("removed")
            },
        },
    };
    (first.name.clone(), finding)
}

/// Says why nvgsp does not hold a GPU. Returns `None` for a GPU that is with a VM or waits for one.
pub fn not_held(system: &System, book: &Book, gpu: &Gpu, look: Look) -> Option<Finding> {
    let unknown = |value: &str, why: String, remedy: String| {
        Some(Finding::ok(value).but(Outcome::Unknown, why, remedy))
    };
    let is_judged = look.named || !gpu.driver().is_some_and(|driver| is_vfio(&driver));
    if let Some(refusal) = nvgsp_host::unsupported::why(gpu).filter(|_| is_judged) {
        return Some(Finding::unknown("unsupported", &refusal));
    }
    if is_dead(gpu, look.reader != Reader::Monitor) {
        let why = "its configuration space does not answer";
        return unknown("dead", why.into(), POWER_CYCLE.into());
    }
    if let Some(why) = lost::why(system, gpu.address()) {
        let why = format!("it did not come back from a guest: {why}");
        let remedy = format!("unless `gspctl doctor` finds a cause, {POWER_CYCLE}");
        return unknown("lost", why, remedy);
    }
    match gpu.driver() {
        Some(driver) if is_vfio(&driver) && !look.named => None,
        _ if is_parked(book, gpu) && !look.named => None,
        _ if is_parked(book, gpu) => unknown(
            "parked",
            format!("the GPU waits on {STUB}, where only the helper VM can check it"),
            format!("run `gspctl --vm --gpu {} check`", gpu.address()),
        ),
        _ if kernel::lacks_nvgsp(system) => unknown(
            "unbound",
            "the nvgsp module is not loaded".into(),
            lookup::NO_MODULE.into(),
        ),
        Some(driver) if is_vfio(&driver) => unknown(
            "lent",
            format!("it is out with {driver}, where it cannot be judged"),
            format!("once its guest has stopped, {}", bind_hint(gpu)),
        ),
        Some(driver) => unknown(
            "unbound",
            format!("{driver} holds it, not nvgsp"),
            bind_hint(gpu),
        ),
        None => unknown(
            "unbound",
            "it has no driver: its probe failed, or it was unbound".into(),
            format!("{}; {}", bind_hint(gpu), state::POWER_CYCLE),
        ),
    }
}

/// The checks of a GPU that nvgsp holds, but that could not be opened.
pub fn not_open(gpu: &Gpu, failure: &Failure) -> Vec<Check> {
    let state = state::name(gpu);
    let cause = gpu
        .last_error()
        .map(|error| format!(": {error}"))
        .unwrap_or_default();
    let because = |remedy: String| {
        Failure::new(Kind::Unhealthy, format!("its state is {state}{cause}")).hint(remedy)
    };
    let why = match gpu.state().unwrap_or(State::Gone) {
        State::Failed => because(format!("try `gspctl recover`; {}", state::POWER_CYCLE)),
        State::Gone => because("check its power and its slot, then remove it and rescan".into()),
        State::Recovering => because("check again in a few seconds".into()),
        _ => failure.clone(),
    };
    let mut checks = vec![Finding::unknown(&*state, &why).of("state")];
    // The driver wants any dead GPU reset, which says nothing new. This wish is the firmware's.
    if let (Ok(action @ RecoveryAction::Reboot), false) =
        (gpu.recovery_action(), state == state::GONE)
    {
        checks.push(recovery_action(&action).of("recovery_action"));
    }
    checks
}
