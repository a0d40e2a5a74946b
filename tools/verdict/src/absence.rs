// SPDX-License-Identifier: GPL-2.0

//! Which GPUs a host should have, and what to say of one that is not running under nvgsp.

use crate::look::{Look, Reader};
use crate::record::Record;
use crate::report::{Check, Finding, Outcome, Verdict};
use crate::{rules, store};
use nvgsp::{Address, Gpu, GpuName, RecoveryAction, State, System, Uuid};
use nvgsp_host::failure::{Failure, Kind};
use nvgsp_host::lookup::{self, bind_hint, is_vfio};
use nvgsp_host::{kernel, lost, permanent, state};

const POWER_CYCLE: &str = "the GPU needs a power cycle: turn the host off and on";

/// A board that was checked before, and that nvgsp does not hold now.
struct Away {
    uuid: Uuid,
    address: Address,
    record: Record,
}

fn away(system: &System) -> Vec<Away> {
    let held = system.bound_gpus();
    let held: Vec<Uuid> = held.iter().filter_map(|gpu| gpu.uuid().ok()).collect();
    let away = |(uuid, record): (Uuid, Record)| {
        let address = Address::parse(record.address.as_ref()?)?;
        (!held.contains(&uuid)).then_some(Away {
            uuid,
            address,
            record,
        })
    };
    store::all(system).into_iter().filter_map(away).collect()
}

/// The boards that nvgsp does not hold, and whose records do not say where they were.
fn untraceable(system: &System) -> Vec<Uuid> {
    let lost = store::all(system)
        .into_iter()
        .filter(|(_, record)| record.damaged && record.address.is_none() && record.name.is_none());
    let uuids = lost.map(|(uuid, _)| uuid);
    uuids
        .filter(|&uuid| system.find(GpuName::Uuid(uuid)).is_none())
        .collect()
}

/// `wake` allows powering the GPU up for the question.
fn is_dead(gpu: &Gpu, wake: bool) -> bool {
    (wake || !gpu.is_powered_off()) && gpu.answers().is_ok_and(|answers| !answers)
}

/// The GPUs that nvgsp holds, has lent or should hold, and those that were checked and have gone.
pub fn expected(system: &System) -> Vec<GpuName> {
    let mut addresses = lookup::ours(system);
    let mut displaced = Vec::from_iter(untraceable(system).into_iter().map(GpuName::Uuid));
    for Away {
        uuid,
        address,
        record,
    } in away(system)
    {
        let was_unfit = record.verdict > Some(Verdict::Ok);
        match system.gpu(address) {
            // Addresses can shift when a board drops out, so another in its place proves nothing.
            Some(other) if other.uuid().is_ok() => displaced.push(GpuName::Uuid(uuid)),
            // Unbinding an unfit GPU does not make its host fit.
            Some(gpu) if was_unfit && gpu.driver().is_none() => addresses.push(address),
            Some(gpu) if !is_dead(&gpu, false) => {}
            _ => addresses.push(address),
        }
    }
    addresses.sort();
    addresses.dedup();
    let addresses = addresses.into_iter().map(GpuName::Address);
    addresses.chain(displaced).collect()
}

/// The name of the board that `name` stood for, and the finding. `why` says that there is no such GPU.
pub fn missing(
    system: &System,
    name: GpuName,
    why: &Failure,
    look: Look,
) -> (Option<String>, Finding) {
    if let Some(uuid) = untraceable(system)
        .into_iter()
        .find(|&uuid| name == GpuName::Uuid(uuid))
    {
        let why = format!(
            "{} cannot be read, so this board may be missing",
            store::path(system, uuid).display()
        );
        let remedy = "check the board once it is back; if it was taken out, delete that file";
        return (
            None,
            Finding::ok("missing").but(Outcome::Unknown, why, remedy),
        );
    }
    let mut gone = away(system);
    gone.retain(|board| {
        name == GpuName::Address(board.address) || name == GpuName::Uuid(board.uuid)
    });
    // A board that is with another driver has no UUID that nvgsp could read.
    gone.retain(|board| (system.gpu(board.address)).is_none_or(|gpu| gpu.uuid().is_ok()));
    let Some(Away {
        uuid,
        address,
        record,
    }) = gone.first()
    else {
        return (None, Finding::unknown("missing", why));
    };
    let left = Failure::new(
        Kind::NotFound,
        format!("{uuid} was at {address}, and has left the bus"),
    );
    let taken_out = |board: &Away| store::update(system, board.uuid, |old| old.address = None).1;
    let advice = "check its power and its slot; if it was taken out,";
    let finding = if name.address().is_some() && permanent::is_own(system, *address) {
        let hint = format!("{advice} run `gspctl unbind --permanent {address}`");
        Finding::unknown("missing", &left.hint(hint))
    } else if !look.accept {
        let hint = format!("{advice} run `gspctl check --accept --gpu {name}`");
        Finding::unknown("missing", &left.hint(hint))
    } else if let Err(failure) = gone.iter().try_for_each(taken_out) {
        Finding::unknown("missing", &failure)
    } else {
        Finding {
            detail: Some(format!("taken as intended: {}", left.message)),
            ..Finding::ok("removed")
        }
    };
    (record.name.clone(), finding)
}

/// `None` for a GPU that is out with a guest, and is not judged.
pub fn not_held(system: &System, gpu: &Gpu, look: Look) -> Option<Finding> {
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
        checks.push(rules::recovery_action(&action).of("recovery_action"));
    }
    checks
}
