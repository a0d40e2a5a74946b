// SPDX-License-Identifier: GPL-2.0

//! The firmware's image in host memory, behind the three levels of tables that the GPU walks.

use kernel::{
    dma::DataDirection,
    prelude::*,
    scatterlist::{Owned, SGTable},
    sizes::SZ_1M,
};

use super::files::Name;
use crate::{
    abi::{raw, PAGE, VERSION},
    firmware::gsp::Sections,
    gpu::Gpu,
    sys::dma::Buffer,
};

/// Where NVIDIA's files have the image: straight after the ELF header.
const USUAL_OFFSET: usize = 64;
const ENTRIES_PER_TABLE: usize = PAGE / size_of::<u64>();

/// The mapped image and its signature. The GPU needs them until the firmware has started.
pub(super) struct Image {
    /// The levels of tables, a page each, from the leaves up to the root.
    tables: [KVec<Buffer>; 3],
    signature: Buffer,
    len: usize,
    _pages: Pin<KBox<SGTable<Owned<VVec<u8>>>>>,
}

impl Image {
    /// Reads the file so that the image lands on a page boundary, where it is mapped with no copy.
    pub(super) fn load(gpu: &Gpu) -> Result<Self> {
        let family = gpu.family();
        let mut memory = VVec::zeroed(PAGE + family.gsp_file_mib * SZ_1M, GFP_KERNEL)?;
        let start = PAGE - USUAL_OFFSET;
        let room = memory.get_mut(start..).ok_or(ERANGE)?;
        let file_len = Name::Gsp.load_into(gpu, room)?;
        let mut file = room.get(..file_len).ok_or(ERANGE)?;

        let sections = Sections::parse(&mut file, family.signature, VERSION)
            .map_err(|cause| Name::Gsp.refuse(gpu, cause))?;
        let signature = file.get(sections.signature).ok_or(ERANGE)?;
        let signature = Buffer::holding(&gpu.pci, signature)?;

        // The image starts at the second page, or is moved to the first.
        let (from, len) = (start + sections.image.start, sections.image.len());
        let skip = usize::from(from == PAGE);
        if skip == 0 {
            memory.copy_within(from..from + len, 0);
        }

        let device = gpu.pci.bound().as_ref();
        let pages = SGTable::new(device, memory, DataDirection::ToDevice, GFP_KERNEL);
        let pages = KBox::pin_init(pages, GFP_KERNEL)?;
        let addresses = pages
            .iter()
            .flat_map(|run| (run.dma_address()..run.dma_address() + run.dma_len()).step_by(PAGE));
        let leaves = list(gpu, addresses.skip(skip).take(len.div_ceil(PAGE)))?;
        let middle = list(gpu, leaves.iter().map(Buffer::address))?;
        let root = list(gpu, middle.iter().map(Buffer::address))?;
        Ok(Self {
            tables: [leaves, middle, root],
            signature,
            len,
            _pages: pages,
        })
    }

    /// Tells the GPU where to find the image.
    pub(super) fn describe(&self, meta: &mut raw::gsp_wpr_meta) -> Result {
        let [.., root] = &self.tables;
        meta.radix3_address = root.first().ok_or(EINVAL)?.address();
        meta.image_size = self.len.try_into()?;
        meta.signature_address = self.signature.address();
        meta.signature_size = self.signature.len().try_into()?;
        Ok(())
    }
}

/// Makes one level of tables. Single pages can be had even when a recovery finds memory fragmented.
fn list(gpu: &Gpu, addresses: impl Iterator<Item = u64>) -> Result<KVec<Buffer>> {
    let mut tables = KVec::new();
    for (address, index) in addresses.zip((0..ENTRIES_PER_TABLE).cycle()) {
        if index == 0 {
            tables.push(Buffer::zeroed(&gpu.pci, PAGE)?, GFP_KERNEL)?;
        }
        let table: &Buffer = tables.last().ok_or(EINVAL)?;
        table.write(index * size_of::<u64>(), &address.to_le_bytes())?;
    }
    Ok(tables)
}
