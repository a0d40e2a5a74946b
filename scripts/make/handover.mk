# SPDX-License-Identifier: GPL-2.0

.PHONY: check-handover
check-handover: ## Test hand-overs with Debian's libvirt and driverctl, and 100 of them on the debug kernel
	@NVGSP_CHECK_HANDOVER=1 $(MAKE) test FILTER=handover::long
