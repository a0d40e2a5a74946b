# SPDX-License-Identifier: GPL-2.0

.PHONY: mutants
mutants: ## Check that tests catch a bug in each of the driver's hardware steps; takes FILTER=name[,...]
	$(call programs,vm-mutants vm-agent)
	@$(CARGO_OUT)/vm-mutants
