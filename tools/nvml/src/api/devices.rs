// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Finding a GPU's handle.

use super::{identity::serial, narrow};
use crate::abi::{self, Handle, UUID_TYPE_ASCII, UUID_TYPE_BINARY};
use crate::error::{Error, Result};
use crate::ffi::{export, Place, Versioned};
use crate::gpu::Gpu;
use crate::known_gpu::GpuRef;
use crate::registry;
use nvgsp::{Address, Uuid};
use std::ffi::CStr;

/// Returns the handle of the first GPU that matches. The error of a GPU that is lost, or cannot be
/// queried, is returned only if no other GPU matches.
fn find(matches: impl Fn(GpuRef) -> Result<bool>) -> Result<Handle> {
    let mut failure = Error::NotFound;
    for known in registry::scan() {
        match matches(known).and_then(|found| found.then(|| known.state()).transpose()) {
            Ok(Some(_)) => return Ok(known.handle()),
            Ok(None) => {}
            Err(error) => failure = error,
        }
    }
    Err(failure)
}

fn by_uuid(uuid: Option<Uuid>) -> Result<Handle> {
    let uuid = uuid.ok_or(Error::InvalidArgument)?;
    find(|known| Ok(known.uuid() == Some(uuid)))
}

fn parse_uuid(uuid: &abi::Uuid) -> Option<Uuid> {
    match uuid.r#type {
        UUID_TYPE_ASCII => Uuid::parse(
            CStr::from_bytes_until_nul(&uuid.value)
                .ok()?
                .to_str()
                .ok()?,
        ),
        UUID_TYPE_BINARY => uuid.value.first_chunk().copied().map(Uuid),
        _ => None,
    }
}

/// Parses a PCI address. As in NVML, `domain:bus:device` without a function is accepted too.
fn parse_bus_id(text: &str) -> Option<Address> {
    match text.matches(':').count() {
        2 if !text.contains('.') => Address::parse(&format!("{text}.0")),
        _ => Address::parse(text),
    }
}

export! {
    fn nvmlDeviceGetCount | nvmlDeviceGetCount_v2(count: Place<u32>) {
        count.set(narrow(registry::scan().len())?)
    }

    fn nvmlDeviceGetHandleByIndex | nvmlDeviceGetHandleByIndex_v2(
        index: u32,
        handle: Place<Handle>,
    ) {
        let known = *registry::numbered().get(index as usize).ok_or(Error::InvalidArgument)?;
        known.state()?;
        handle.set(known.handle())
    }

    fn nvmlDeviceGetHandleByPciBusId | nvmlDeviceGetHandleByPciBusId_v2(
        bus_id: String,
        handle: Place<Handle>,
    ) {
        let address = parse_bus_id(&bus_id).ok_or(Error::InvalidArgument)?;
        handle.set(find(|known| Ok(known.sysfs.address() == address))?)
    }

    fn nvmlDeviceGetHandleByUUID(uuid: String, handle: Place<Handle>) {
        handle.set(by_uuid(Uuid::parse(&uuid))?)
    }

    fn nvmlDeviceGetHandleByUUIDV(uuid: Versioned<abi::Uuid>, handle: Place<Handle>) {
        handle.set(by_uuid(parse_uuid(&uuid.0.get()))?)
    }

    fn nvmlDeviceGetHandleBySerial(wanted: String, handle: Place<Handle>) {
        handle.set(find(|known| match Gpu::new(known).and_then(|gpu| serial(&gpu)) {
            Err(Error::NotSupported) => Ok(false),
            serial => Ok(serial? == wanted),
        })?)
    }

    fn nvmlDeviceGetIndex(known: GpuRef, index: Place<u32>) {
        let position = |gpus: Vec<GpuRef>| {
            gpus.iter().position(|other| other.handle() == known.handle())
        };
        // A GPU that had another driver at the last nvmlInit() has no index until nvgsp has it
        // again.
        let found = position(registry::numbered()).or_else(|| position(registry::scan()));
        index.set(narrow(found.ok_or(Error::NotSupported)?)?)
    }
}
