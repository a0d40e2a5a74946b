/* SPDX-License-Identifier: GPL-2.0 */
#ifndef NVGSP_PCI_H
#define NVGSP_PCI_H

#include <linux/types.h>

struct pci_dev;

bool nvgsp_pci_bar_is_assigned(struct pci_dev *pdev, unsigned int bar);
void nvgsp_pci_stop_dma(struct pci_dev *pdev);
bool nvgsp_pci_has_reset_method(struct pci_dev *pdev);
int nvgsp_pci_reset(struct pci_dev *pdev);

#endif /* NVGSP_PCI_H */
