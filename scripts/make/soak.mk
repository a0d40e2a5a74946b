# SPDX-License-Identifier: GPL-2.0

SOAK_FAULTS ?= 150
SOAK_SEED ?= 2
SOAK_CHIP ?= tu102,gh100

.PHONY: soak
soak: ## Inject SOAK_FAULTS=150 random faults while 8 callers run; takes SOAK_SEED= SOAK_CHIP=
	@NVGSP_SOAK_FAULTS="$(SOAK_FAULTS)" NVGSP_SOAK_SEED="$(SOAK_SEED)" \
		NVGSP_SOAK_CHIP="$(SOAK_CHIP)" $(MAKE) test FILTER=faults::soak

.PHONY: starve
starve: ## Fail each allocation of a probe in turn; "make test" fails only every 19th
	@NVGSP_SOAK_STRIDE=1 $(MAKE) test FILTER=faults::memory::probe
