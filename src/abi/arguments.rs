// SPDX-License-Identifier: GPL-2.0

//! The structures that the firmware reads from host memory as it starts.

use kernel::prelude::*;
use zerocopy::FromZeros;

use super::{raw, PAGE};
use crate::{
    firmware::{bootloader::Bootloader, fmc::Fmc},
    sys::{dma::Buffer, text::Cursor},
};

/// Builds an entry of the argument table for LIBOS, the firmware's operating system. The entry
/// passes `buffer` to LIBOS under `name`.
pub(crate) fn libos_region(name: &str, buffer: &Buffer) -> Result<raw::gsp_libos_region> {
    Ok(raw::gsp_libos_region {
        name: name
            .bytes()
            .fold(0, |id, letter| (id << 8) | u64::from(letter)),
        address: buffer.address(),
        size: buffer.len().try_into()?,
        kind: raw::GSP_LIBOS_KIND_CONTIGUOUS.try_into()?,
        location: raw::GSP_LIBOS_LOCATION_SYSMEM.try_into()?,
        ..FromZeros::new_zeroed()
    })
}

/// Writes the DMA address of each GSP page of `buffer` into the buffer itself, starting at
/// `offset`.
pub(crate) fn list_own_pages(buffer: &Buffer, offset: usize) -> Result {
    let pages = (buffer.address()..).step_by(PAGE).take(buffer.len() / PAGE);
    pages
        .zip((offset..).step_by(size_of::<u64>()))
        .try_for_each(|(page, at)| buffer.write(at, &page.to_le_bytes()))
}

/// Builds the `RMARGS` boot arguments, which tell the firmware where its message queues are.
/// `command` and `status` are the offsets of the two queues in `memory`.
pub(crate) fn rm_arguments(
    memory: &Buffer,
    command: usize,
    status: usize,
) -> Result<raw::gsp_arguments> {
    Ok(raw::gsp_arguments {
        queues: raw::gsp_queue_arguments {
            address: memory.address(),
            page_count: (memory.len() / PAGE).try_into()?,
            command_offset: command.try_into()?,
            status_offset: status.try_into()?,
            ..FromZeros::new_zeroed()
        },
        stack_in_dmem: 1,
        ..FromZeros::new_zeroed()
    })
}

/// Builds the boot metadata (WPR meta) with only the magic number, the revision and the fields that
/// describe the bootloader. `copy` holds the bootloader's image.
pub(crate) fn wpr_meta(bootloader: &Bootloader<'_>, copy: &Buffer) -> Result<raw::gsp_wpr_meta> {
    Ok(raw::gsp_wpr_meta {
        magic: raw::GSP_WPR_META_MAGIC,
        revision: raw::GSP_WPR_META_REVISION.into(),
        bootloader_address: copy.address(),
        bootloader_size: copy.len().try_into()?,
        bootloader_code_offset: bootloader.code_offset.into(),
        bootloader_data_offset: bootloader.data_offset.into(),
        bootloader_manifest_offset: bootloader.manifest_offset.into(),
        ..FromZeros::new_zeroed()
    })
}

/// Registers `queue` in the boot metadata as the buffer for the firmware's crash reports.
pub(crate) fn set_crash_queue(meta: &mut raw::gsp_wpr_meta, queue: &Buffer) -> Result {
    meta.crash_queue_address = queue.address();
    meta.crash_queue_size = queue.len().try_into()?;
    Ok(())
}

/// Builds the arguments of the FMC boot program from the DMA addresses of the boot metadata and of
/// the LIBOS argument table.
pub(crate) fn fmc_params(wpr_meta: u64, libos: u64) -> Result<raw::gsp_fmc_params> {
    let mut params = raw::gsp_fmc_params::new_zeroed();
    params.wpr_meta.target = raw::GSP_TARGET_COHERENT_SYSMEM;
    params.wpr_meta.size = size_of::<raw::gsp_wpr_meta>().try_into()?;
    params.wpr_meta.address = wpr_meta;
    params.wpr_meta.is_gsp_rm_boot = 1;
    params.libos.target = raw::GSP_TARGET_NONCOHERENT_SYSMEM;
    params.libos.address = libos;
    Ok(params)
}

/// Builds FSP's chain-of-trust message with the FMC's hash, public key and signature. The caller
/// fills in the addresses.
pub(crate) fn chain_of_trust(version: u16, fmc: &Fmc<'_>) -> Result<KBox<raw::fsp_cot>> {
    let mut message = KBox::<raw::fsp_cot>::zeroed(GFP_KERNEL)?;
    message.version = version;
    message.size = size_of::<raw::fsp_cot>().try_into()?;
    message.hash = *fmc.hash;
    Cursor::new(&mut message.public_key).push(fmc.public_key);
    Cursor::new(&mut message.signature).push(fmc.signature);
    Ok(message)
}
