// SPDX-License-Identifier: GPL-2.0

//! Builds a dump of everything that the driver knows about a GPU. `bindings/uapi/fwctl/nvgsp.h`
//! describes the format.

use kernel::{prelude::*, sizes::SZ_4K};
use zerocopy::FromZeros;

use super::{
    crashcat,
    logs::{Log, LOG_SIZE},
    nocat, xids, Diagnostics,
};
use crate::{
    abi::{self, raw},
    falcon::Falcon,
    gpu::{chip::Boot, regs, timer, Gpu},
    gsp::rpc::Trace,
    sys::{
        coredump,
        text::{set_field, Cursor},
    },
};

/// The maximum size of a dump. The first 4 KiB cover the state section and all headers.
pub(crate) const SIZE: usize = SZ_4K
    + Trace::TEXT_SIZE
    + Log::ALL.len() * LOG_SIZE
    + xids::SIZE
    + nocat::SIZE
    + crashcat::REPORTS_SIZE
    + crashcat::PACKETS_SIZE;

type Fill<'a> = &'a dyn Fn(&mut Cursor<'_>) -> Result;

/// The information that the supervisor supplies for a dump.
pub(crate) struct Context {
    pub(crate) state: &'static str,
    pub(crate) recoveries: u32,
    /// Whether the GPU's registers may be read.
    pub(crate) registers: bool,
}

/// Saves a dump as a device coredump, or logs a warning if the dump cannot be built.
#[cold]
pub(crate) fn save(diag: &Diagnostics, context: &Context) {
    let build = || {
        let mut dump = VVec::zeroed(SIZE, GFP_KERNEL)?;
        let mut out = Cursor::new(&mut dump);
        write(diag, context, &mut out)?;
        let len = out.len();
        dump.truncate(len);
        Ok::<_, Error>(dump)
    };
    match build() {
        Ok(dump) => coredump::save(&diag.gpu.pci, dump),
        Err(err) => dev_warn!(diag.gpu.dev(), "no dump was saved: {:?}\n", err),
    }
}

/// Writes a dump to `out`. This does not change the GPU's state.
pub(crate) fn write(diag: &Diagnostics, context: &Context, out: &mut Cursor<'_>) -> Result {
    let crashcat = &diag.health.crashcat;
    let first: [(&str, Fill<'_>); 2] = [
        ("state", &|out| show_state(diag, context, out)),
        ("rpcs", &|out| diag.trace.show_history(out)),
    ];
    let last: [(&str, Fill<'_>); 4] = [
        ("xids", &|out| diag.xids.show(out)),
        ("crashes", &|out| crashcat.show_reports(out)),
        ("crashcat", &|out| crashcat.show_packets(out)),
        ("nocat", &|out| diag.nocat.show(out)),
    ];

    let logs = diag.logs.list();
    let mut header = raw::nvgsp_dump_header::new_zeroed();
    Cursor::new(header.magic.as_mut_bytes()).push(raw::NVGSP_DUMP_MAGIC);
    header.version = raw::NVGSP_DUMP_VERSION.to_le();
    header.num_sections = u32::try_from(first.len() + logs.len() + last.len())?.to_le();
    out.push(header.as_bytes());

    first
        .into_iter()
        .try_for_each(|(name, fill)| section(out, name, fill))?;
    for log in logs {
        section(out, log.names().1, &|out| diag.logs.show(log, out))?;
    }
    last.iter()
        .try_for_each(|(name, fill)| section(out, name, fill))
}

/// Appends a section called `name`, whose data `fill` writes.
fn section(out: &mut Cursor<'_>, name: &str, fill: Fill<'_>) -> Result {
    let mut header = raw::nvgsp_dump_section::new_zeroed();
    let mut data = Cursor::new(out.rest().get_mut(size_of_val(&header)..).ok_or(ENOSPC)?);
    fill(&mut data)?;
    let size = data.len();

    set_field(header.name.as_mut_bytes(), name);
    header.size = u32::try_from(size)?.to_le();
    out.push(header.as_bytes());
    out.take(size);
    out.take(size.next_multiple_of(8) - size).fill(0);
    Ok(())
}

fn show_state(diag: &Diagnostics, context: &Context, out: &mut Cursor<'_>) -> Result {
    let gpu = &*diag.gpu;
    writeln!(
        out,
        "device: {}",
        gpu.dev().name().to_str().unwrap_or_default()
    );
    writeln!(out, "chip: {}", gpu.chip);
    writeln!(out, "firmware: {}", abi::VERSION);
    writeln!(out, "state: {}", context.state);
    writeln!(out, "error: {}", gpu.last_error());
    writeln!(out, "recoveries: {}", context.recoveries);
    diag.trace.show_counters(out)?;
    if context.registers && gpu.is_present() {
        show_registers(gpu, out);
    }
    Ok(())
}

fn show_registers(gpu: &Gpu, out: &mut Cursor<'_>) {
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
}
