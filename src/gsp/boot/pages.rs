// SPDX-License-Identifier: GPL-2.0

//! Describes the firmware image in the GSP's 4 KiB pages, on hosts whose own pages may be larger.
//!
//! Each `host_page` argument is the host's page size. It is a power of two, and at least [`PAGE`].

use crate::abi::raw;

/// The GSP's page size.
const PAGE: usize = raw::GSP_PAGE_SIZE as usize;
const ENTRY: usize = size_of::<u64>();
const ENTRIES_PER_TABLE: usize = PAGE / ENTRY;

/// The offset at which the GSP file is loaded into its buffer. In NVIDIA's files the image directly
/// follows the 64-byte ELF header, so this offset aligns the image to a GSP page.
pub(crate) const FILE_START: usize = PAGE - 64;

/// Returns the size of the buffer that is needed for a file of at most `limit` bytes.
pub(crate) fn buffer_size(limit: usize, host_page: usize) -> usize {
    (FILE_START + limit).next_multiple_of(host_page)
}

/// Returns the number of GSP pages in the buffer before an image at file offset `offset`, or `None`
/// if the image does not start on a page boundary.
pub(crate) fn pages_before(offset: usize) -> Option<usize> {
    let start = FILE_START.checked_add(offset)?;
    (start % PAGE == 0).then_some(start / PAGE)
}

/// Returns the size of the pieces into which an image is split when it has to be copied. This is
/// the largest size that the page allocator finds reliably in fragmented memory, and at least one
/// host page.
pub(crate) fn piece_size(host_page: usize) -> usize {
    host_page.max(8 * PAGE)
}

/// Returns the address of each GSP page in `runs`. Each run is an address and a length.
pub(crate) fn split(runs: impl Iterator<Item = (u64, u64)>) -> impl Iterator<Item = u64> {
    runs.flat_map(|(address, len)| (address..address.saturating_add(len)).step_by(PAGE))
}

/// The three-level page table through which the GPU finds the pages of the firmware image.
///
/// Each table is one GSP page of addresses. The root table, the middle tables and the leaf tables
/// are stored in that order, in separately allocated host pages. Single pages can be allocated even
/// if memory is fragmented by the time of a recovery.
pub(crate) struct Radix3 {
    pages: usize,
    leaves: usize,
    middles: usize,
    host_page: usize,
}

impl Radix3 {
    /// Sizes the tables for an image of `len` bytes. Returns `None` if the image is empty or too
    /// large.
    pub(crate) fn new(len: usize, host_page: usize) -> Option<Self> {
        let pages = len.div_ceil(PAGE);
        let leaves = pages.div_ceil(ENTRIES_PER_TABLE);
        let middles = leaves.div_ceil(ENTRIES_PER_TABLE);
        (1..=ENTRIES_PER_TABLE).contains(&middles).then_some(Self {
            pages,
            leaves,
            middles,
            host_page,
        })
    }

    /// Returns the number of host pages that the tables need. The root table starts the first page.
    pub(crate) fn host_pages(&self) -> usize {
        ((1 + self.middles + self.leaves) * PAGE).div_ceil(self.host_page)
    }

    /// Fills the tables with the page addresses from `image`. Returns `None` if `image` yields too
    /// few addresses.
    ///
    /// `address_of(page)` returns the DMA address of one of the tables' host pages.
    /// `put(page, offset, entry)` stores an entry in one of those pages.
    pub(crate) fn fill(
        &self,
        mut image: impl Iterator<Item = u64>,
        address_of: impl Fn(usize) -> Option<u64>,
        mut put: impl FnMut(usize, usize, u64) -> Option<()>,
    ) -> Option<()> {
        let place = |table: usize, entry: usize| {
            let byte = table * PAGE + entry * ENTRY;
            (byte / self.host_page, byte % self.host_page)
        };
        let table_address = |table| {
            let (page, offset) = place(table, 0);
            address_of(page)?.checked_add(offset.try_into().ok()?)
        };
        let mut set = |level, entry, address: Option<u64>| {
            let (page, offset) = place(level, entry);
            put(page, offset, address?)
        };

        let (root, middles, leaves) = (0, 1, 1 + self.middles);
        (0..self.middles).try_for_each(|n| set(root, n, table_address(middles + n)))?;
        (0..self.leaves).try_for_each(|n| set(middles, n, table_address(leaves + n)))?;
        (0..self.pages).try_for_each(|n| set(leaves, n, image.next()))
    }
}
