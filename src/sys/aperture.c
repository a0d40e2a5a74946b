// SPDX-License-Identifier: GPL-2.0
/*
 * Write-combined access to a part of a BAR, for which the kernel crate has no
 * wrapper. A BAR may be as large as VRAM, so each call maps only what it needs.
 */

#include <linux/io.h>
#include <linux/pci.h>

#include "aperture.h"

static void __iomem *aperture_map(struct pci_dev *pdev, unsigned int bar, u64 offset, u64 len)
{
	void __iomem *map;
	u64 end;
	int err;

	if (bar >= PCI_STD_NUM_BARS || !len || check_add_overflow(offset, len, &end) ||
	    end > pci_resource_len(pdev, bar))
		return IOMEM_ERR_PTR(-ERANGE);

	err = pci_request_region(pdev, bar, KBUILD_MODNAME);
	if (err)
		return IOMEM_ERR_PTR(err);

	map = pci_iomap_wc_range(pdev, bar, offset, len);
	if (!map) {
		pci_release_region(pdev, bar);
		return IOMEM_ERR_PTR(-ENOMEM);
	}
	return map;
}

static void aperture_unmap(struct pci_dev *pdev, unsigned int bar, void __iomem *map)
{
	pci_iounmap(pdev, map);
	pci_release_region(pdev, bar);
}

int nvgsp_aperture_read(struct pci_dev *pdev, unsigned int bar, u64 offset, u32 *value)
{
	void __iomem *map;

	if (!IS_ALIGNED(offset, sizeof(*value)))
		return -EINVAL;

	map = aperture_map(pdev, bar, offset, sizeof(*value));
	if (IS_ERR(map))
		return PTR_ERR(map);
	*value = readl(map);
	aperture_unmap(pdev, bar, map);
	return 0;
}

int nvgsp_aperture_zero(struct pci_dev *pdev, unsigned int bar, u64 offset, u64 len)
{
	void __iomem *map = aperture_map(pdev, bar, offset, len);

	if (IS_ERR(map))
		return PTR_ERR(map);
	memset_io(map, 0, len);
	/* Drain the write-combining buffers, so that the read flushes every posted write. */
	mb();
	readb(map + len - 1);
	aperture_unmap(pdev, bar, map);
	return 0;
}
