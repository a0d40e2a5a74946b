/* SPDX-License-Identifier: GPL-2.0 */
#ifndef NVGSP_PCI_H
#define NVGSP_PCI_H

#include <linux/types.h>

struct pci_dev;

bool nvgsp_pci_bar_is_assigned(struct pci_dev *pdev, unsigned int bar);
void nvgsp_pci_stop_dma(struct pci_dev *pdev);
__u8 nvgsp_pci_reset_method(struct pci_dev *pdev, unsigned int position);
int nvgsp_pci_reset_by(struct pci_dev *pdev, __u8 method);
struct pci_dev *nvgsp_pci_upstream_bridge(struct pci_dev *pdev);

#endif /* NVGSP_PCI_H */
