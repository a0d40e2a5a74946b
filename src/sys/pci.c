// SPDX-License-Identifier: GPL-2.0
/* PCI helpers that need access to the fields of struct pci_dev. */

#include <linux/pci.h>

#include "pci.h"

bool nvgsp_pci_bar_is_assigned(struct pci_dev *pdev, unsigned int bar)
{
	return bar < PCI_STD_NUM_BARS && resource_assigned(pci_resource_n(pdev, bar));
}

void nvgsp_pci_stop_dma(struct pci_dev *pdev)
{
	if (pci_device_is_present(pdev)) {
		pci_clear_master(pdev);
		pci_wait_for_pending_transaction(pdev);
	} else {
		/* Clear the flag by hand, or a resume would enable bus mastering again. */
		pdev->is_busmaster = 0;
	}
}

/* ResetMethod in pci/reset.rs numbers the methods as the PCI core's private table does. */
static_assert(PCI_NUM_RESET_METHODS == 8);

u8 nvgsp_pci_reset_method(struct pci_dev *pdev, unsigned int position)
{
	return position < PCI_NUM_RESET_METHODS ? READ_ONCE(pdev->reset_methods[position]) : 0;
}

/*
 * Resets the function by @method alone. The caller holds the device lock.
 *
 * The PCI core only offers to try the allowed methods in order, so the list is
 * narrowed for the length of the call.
 */
int nvgsp_pci_reset_by(struct pci_dev *pdev, u8 method)
{
	u8 narrowed[PCI_NUM_RESET_METHODS] = { method };
	u8 allowed[PCI_NUM_RESET_METHODS];
	int err;

	if (method >= PCI_NUM_RESET_METHODS)
		return -EINVAL;

	memcpy(allowed, pdev->reset_methods, sizeof(allowed));
	memcpy(pdev->reset_methods, narrowed, sizeof(narrowed));
	err = __pci_reset_function_locked(pdev);
	/* sysfs writes the list without a lock. Keep a value that was written meanwhile. */
	if (!memcmp(pdev->reset_methods, narrowed, sizeof(narrowed)))
		memcpy(pdev->reset_methods, allowed, sizeof(allowed));
	return err;
}

struct pci_dev *nvgsp_pci_upstream_bridge(struct pci_dev *pdev)
{
	return pci_upstream_bridge(pdev);
}
