# SPDX-License-Identifier: GPL-2.0

.PHONY: check-vm
check-vm: deb kit ## Run "gspctl --vm" in a test guest with Debian 13's kernel and QEMU, and with Debian 12's QEMU
	@NVGSP_CHECK_VM=1 $(MAKE) test FILTER=vm::long
