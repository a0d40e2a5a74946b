// SPDX-License-Identifier: GPL-2.0

//! Loads the firmware image into host memory, and maps it so that one GPU can fetch it by DMA.

use kernel::{
    dma::DataDirection,
    page::PAGE_SIZE,
    prelude::*,
    scatterlist::{Owned, SGTable},
    sync::Arc,
};

use super::{
    files::Name,
    pages::{self, Radix3},
};
use crate::{
    abi::{raw, VERSION},
    firmware::gsp::Sections,
    gpu::Gpu,
    sys::{
        dma::{self, Buffer},
        firmware::{File, Pages, SharedFile},
    },
};

/// The memory that holds the image.
enum Backing {
    /// The loaded file itself, mapped for DMA. GPUs that boot at the same time share the file.
    Mapped {
        table: Pin<KBox<SGTable<Owned<Pages>>>>,
        /// The number of GSP pages in the mapping that come before the image.
        skip: usize,
        _share: SharedFile,
    },
    /// A private copy of the image, split across several coherent DMA buffers.
    Copied(KVVec<Buffer>),
}

impl Backing {
    fn map(gpu: &Gpu, file: &Arc<File>, skip: usize, _share: SharedFile) -> Result<Self> {
        let (device, pages) = (gpu.pci.bound().as_ref(), Pages(file.clone()));
        let table = SGTable::new(device, pages, DataDirection::ToDevice, GFP_KERNEL);
        Ok(Self::Mapped {
            table: KBox::pin_init(table, GFP_KERNEL)?,
            skip,
            _share,
        })
    }

    fn copy(gpu: &Gpu, image: &[u8]) -> Result<Self> {
        let pieces = image.chunks(pages::piece_size(PAGE_SIZE));
        let mut buffers = KVVec::with_capacity(pieces.len(), GFP_KERNEL)?;
        for piece in pieces {
            buffers.push(Buffer::holding(&gpu.pci, piece)?, GFP_KERNEL)?;
        }
        Ok(Self::Copied(buffers))
    }
}

/// The firmware image with its page tables and its signature. The GPU needs all three until the
/// firmware has started.
pub(super) struct Image {
    tables: KVec<Buffer>,
    signature: Buffer,
    len: usize,
    _backing: Backing,
}

impl Image {
    /// Loads and validates the GSP file, and makes the image available to the GPU by DMA. If
    /// another GPU has already loaded the file, that copy is shared.
    #[inline(never)]
    pub(super) fn load(gpu: &Gpu) -> Result<Self> {
        let kind = gpu.family().gsp_file;
        let share = SharedFile::new(kind as usize)?;
        let file = share.get_or_load(|| {
            let size = pages::buffer_size(kind.max_size(), PAGE_SIZE);
            let file = Name::Gsp.load_at(gpu, pages::FILE_START, size)?;
            // Share only a valid file. Another GPU loads from its own path, which may hold a good
            // one.
            parse(gpu, &file)?;
            Ok(file)
        })?;

        let sections = parse(gpu, &file)?;
        let skip = pages::pages_before(sections.image.start);
        let image = file.data().get(sections.image).ok_or(ERANGE)?;
        let signature = file.data().get(sections.signature).ok_or(ERANGE)?;
        let backing = match skip {
            // Avoid bounce buffers: one image would almost fill their pool, which disks need too.
            Some(skip) if !dma::may_bounce(&gpu.pci) => Backing::map(gpu, &file, skip, share)?,
            _ => Backing::copy(gpu, image)?,
        };
        let len = image.len();
        let tables = match &backing {
            Backing::Mapped { table, skip, .. } => {
                let runs = table.iter().map(|run| (run.dma_address(), run.dma_len()));
                tables(gpu, len, pages::split(runs).skip(*skip))?
            }
            Backing::Copied(pieces) => {
                // CAST: The driver needs a 64-bit kernel.
                let runs = pieces.iter().map(|run| (run.address(), run.len() as u64));
                tables(gpu, len, pages::split(runs))?
            }
        };
        Ok(Self {
            tables,
            signature: Buffer::holding(&gpu.pci, signature)?,
            len,
            _backing: backing,
        })
    }

    /// Writes the addresses and sizes of the image and of its signature to `meta`.
    pub(super) fn describe(&self, meta: &mut raw::gsp_wpr_meta) -> Result {
        meta.radix3_address = self.tables.first().ok_or(EINVAL)?.address();
        meta.image_size = self.len.try_into()?;
        meta.signature_address = self.signature.address();
        meta.signature_size = self.signature.len().try_into()?;
        Ok(())
    }
}

fn parse(gpu: &Gpu, file: &File) -> Result<Sections> {
    Sections::parse(&mut file.data(), gpu.family().signature, VERSION)
        .map_err(|cause| Name::Gsp.refuse(gpu, cause))
}

/// Builds the page tables for an image of `len` bytes, whose pages are at the DMA `addresses`.
fn tables(gpu: &Gpu, len: usize, addresses: impl Iterator<Item = u64>) -> Result<KVec<Buffer>> {
    let radix = Radix3::new(len, PAGE_SIZE).ok_or(ERANGE)?;
    let mut pages = KVec::with_capacity(radix.host_pages(), GFP_KERNEL)?;
    for _ in 0..radix.host_pages() {
        pages.push(Buffer::zeroed(&gpu.pci, PAGE_SIZE)?, GFP_KERNEL)?;
    }
    let filled = radix.fill(
        addresses,
        |page| pages.get(page).map(Buffer::address),
        |page, at, entry| pages.get(page)?.write(at, &entry.to_le_bytes()).ok(),
    );
    filled.ok_or(ERANGE).map(|()| pages)
}
