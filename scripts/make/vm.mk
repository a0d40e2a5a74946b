# SPDX-License-Identifier: GPL-2.0

.PHONY: check-vm
check-vm: deb kit ## Run "gspctl --vm" in a guest with Debian 13's own kernel and QEMU, and with 12's QEMU
	@NVGSP_CHECK_VM=1 $(MAKE) test FILTER=vm::long
