// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Waiting for Xids, for changes of the recovery action, and for GPUs to be bound or unbound.

use super::narrow;
use crate::abi::*;
use crate::error::Error;
use crate::ffi::{export, Argument, Array, Place, Versioned};
use crate::{events::EventSet, known_gpu::GpuRef, sets::Sets, system_events::SystemEventSet};

const SUPPORTED: u64 = EVENT_XID | EVENT_RECOVERY_ACTION;

static SETS: Sets<EventSet> = Sets::new();
static SYSTEM_SETS: Sets<SystemEventSet> = Sets::new();

export! {
    fn nvmlDeviceGetSupportedEventTypes(_card: GpuRef, types: Place<u64>) {
        types.set(SUPPORTED)
    }

    fn nvmlEventSetCreate(set: Place<Handle>) {
        set.set(SETS.create())
    }

    fn nvmlDeviceRegisterEvents(known: GpuRef, types: u64, set: Handle) {
        SETS.with(set, |set| match (types & !EVENT_ALL, types & !SUPPORTED) {
            (0, 0) => set.register(known, types),
            (0, _) => Err(Error::NotSupported),
            _ => Err(Error::InvalidArgument),
        })
    }

    fn nvmlEventSetWait_v2(set: Handle, event: Place<EventData>, milliseconds: u32) {
        event.set(SETS.wait(set, milliseconds, EventSet::watches, EventSet::take)?)
    }

    fn nvmlEventSetFree(set: Handle) {
        SETS.free(set)
    }

    fn nvmlSystemEventSetCreate(request: Versioned<SystemSetCreation>) {
        request.0.set(SystemSetCreation { set: SYSTEM_SETS.create(), ..request.0.get() })
    }

    fn nvmlSystemRegisterEvents(request: Versioned<SystemRegistration>) {
        let SystemRegistration { event_types, set, .. } = request.0.get();
        if event_types & !(SYSTEM_EVENT_UNBIND | SYSTEM_EVENT_BIND) != 0 {
            return Err(Error::InvalidArgument);
        }
        SYSTEM_SETS.with(set, |set| {
            set.register(event_types);
            Ok(())
        })
    }

    fn nvmlSystemEventSetWait(request: Versioned<SystemWait>) {
        let asked = request.0.get();
        request.0.set(SystemWait { num_event: 0, ..asked })?;
        if asked.data.is_null() || asked.data_size == 0 {
            return Err(Error::InvalidArgument);
        }
        let take = |set: &mut SystemEventSet| Ok(set.take(asked.data_size as usize));
        let events = SYSTEM_SETS.wait(asked.set, asked.timeout_ms, SystemEventSet::watches, take)?;
        // SAFETY: NVML's API reference requires `data` to have `data_size` elements, and `take`
        // returned no more events than that.
        let places = unsafe { Array::check(asked.data)?.first(events.len()) }?;
        places.iter().zip(&events).try_for_each(|(place, &event)| place.set(event))?;
        request.0.set(SystemWait { num_event: narrow(events.len())?, ..asked })
    }

    fn nvmlSystemEventSetFree(request: Versioned<SystemSetRelease>) {
        SYSTEM_SETS.free(request.0.get().set)
    }
}
