// SPDX-License-Identifier: GPL-2.0

//! The dump that is saved when the firmware fails. `bindings/uapi/fwctl/nvgsp.h` has its format.

use kernel::{prelude::*, sizes::SZ_8K};
use zerocopy::FromZeros;

use super::{
    logs::{Log, LOG_SIZE},
    Gsp,
};
use crate::{
    abi::{self, raw},
    falcon::Falcon,
    gpu::{chip::Boot, regs, timer},
    sys::{
        coredump,
        text::{set_field, Cursor},
    },
};

/// Room for each section of text.
const TEXT_SIZE: usize = SZ_8K;

/// Saves a dump, if there is memory for one.
#[cold]
pub(super) fn save(gsp: &Gsp) {
    match build(gsp) {
        Ok(dump) => coredump::save(&gsp.gpu.pci, dump),
        Err(err) => dev_warn!(gsp.gpu.dev(), "no dump was saved: {:?}\n", err),
    }
}

fn build(gsp: &Gsp) -> Result<VVec<u8>> {
    let mut dump = VVec::with_capacity(2 * TEXT_SIZE + Log::ALL.len() * LOG_SIZE, GFP_KERNEL)?;
    let mut header = raw::nvgsp_dump_header::new_zeroed();
    Cursor::new(header.magic.as_mut_bytes()).push(raw::NVGSP_DUMP_MAGIC);
    header.version = raw::NVGSP_DUMP_VERSION.to_le();
    header.num_sections = u32::try_from(2 + Log::ALL.len())?.to_le();
    dump.extend_from_slice(header.as_bytes(), GFP_KERNEL)?;

    section(&mut dump, "state", TEXT_SIZE, &|out| show_state(gsp, out))?;
    section(&mut dump, "rpcs", TEXT_SIZE, &|out| {
        gsp.trace.show_history(out)
    })?;
    for log in Log::ALL {
        section(&mut dump, log.names().1, LOG_SIZE, &|out| {
            gsp.logs.show(log, out)
        })?;
    }
    Ok(dump)
}

/// Appends a section with what `fill` writes, up to `room` bytes.
fn section(
    dump: &mut VVec<u8>,
    name: &str,
    room: usize,
    fill: &dyn Fn(&mut Cursor<'_>) -> Result,
) -> Result {
    let mut header = raw::nvgsp_dump_section::new_zeroed();
    let start = dump.len();
    let data = start + size_of_val(&header);
    dump.resize(data + room, 0, GFP_KERNEL)?;

    let mut out = Cursor::new(dump.get_mut(data..).ok_or(ERANGE)?);
    fill(&mut out)?;
    let size = out.len();
    dump.truncate(data + size.next_multiple_of(8));

    set_field(header.name.as_mut_bytes(), name);
    header.size = u32::try_from(size)?.to_le();
    Cursor::new(dump.get_mut(start..).ok_or(ERANGE)?).push(header.as_bytes());
    Ok(())
}

fn show_state(gsp: &Gsp, out: &mut Cursor<'_>) -> Result {
    let gpu = &*gsp.gpu;
    writeln!(
        out,
        "device: {}",
        gpu.dev().name().to_str().unwrap_or_default()
    );
    writeln!(out, "chip: {}", gpu.chip);
    writeln!(out, "firmware: {}", abi::VERSION);
    writeln!(out, "state: {}", gsp.health.state().name());
    writeln!(out, "error: {}", gpu.last_error());
    writeln!(out, "recoveries: {}", gsp.health.recoveries());
    gsp.trace.show_counters(out)?;
    if !gpu.is_present() {
        return Ok(());
    }

    let mut register = |name: &str, value: Result<u32>| {
        if let Ok(value) = value {
            writeln!(out, "{name}: {value:#010x}");
        }
    };
    register("gsp_mailbox0", Falcon::gsp(gpu).mailbox0());
    register("gsp_mailbox1", Falcon::gsp(gpu).mailbox1());
    if let Boot::Booter(_) = gpu.family().boot {
        register("sec2_mailbox0", Falcon::sec2(gpu).mailbox0());
        register("sec2_mailbox1", Falcon::sec2(gpu).mailbox1());
    }
    register("wpr2_low", gpu.read().map(regs::WPR2_LOW::into_raw));
    register("wpr2_high", gpu.read().map(regs::WPR2_HIGH::into_raw));
    if let Ok(time) = timer::read(gpu) {
        writeln!(out, "gpu_time_ns: {time}");
    }
    Ok(())
}
