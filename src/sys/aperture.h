/* SPDX-License-Identifier: GPL-2.0 */
#ifndef NVGSP_APERTURE_H
#define NVGSP_APERTURE_H

#include <linux/types.h>

struct pci_dev;

int nvgsp_aperture_read(struct pci_dev *pdev, unsigned int bar, __u64 offset, __u32 *value);
int nvgsp_aperture_zero(struct pci_dev *pdev, unsigned int bar, __u64 offset, __u64 len);

#endif /* NVGSP_APERTURE_H */
