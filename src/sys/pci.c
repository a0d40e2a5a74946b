// SPDX-License-Identifier: GPL-2.0
/*
 * What needs the insides of struct pci_dev.
 */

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
		/* Or a resume would make it a bus master again. */
		pdev->is_busmaster = 0;
	}
}

bool nvgsp_pci_has_reset_method(struct pci_dev *pdev)
{
	return pdev->reset_methods[0];
}

/*
 * __pci_reset_function_locked(), with the bridge locked as pci_reset_function()
 * has it, since the reset may be one of the bus.
 *
 * The bridge's locks come before the device lock, which our caller holds, so
 * they are only tried. Whoever resets this function holds them already, and is
 * either our caller or waits for it.
 */
int nvgsp_pci_reset(struct pci_dev *pdev)
{
	struct pci_dev *bridge = pci_upstream_bridge(pdev);
	bool locked = bridge && device_trylock(&bridge->dev);
	bool blocked = bridge && pci_cfg_access_trylock(bridge);
	int err = __pci_reset_function_locked(pdev);

	if (blocked)
		pci_cfg_access_unlock(bridge);
	if (locked)
		device_unlock(&bridge->dev);
	return err;
}
