# SPDX-License-Identifier: GPL-2.0

NVML_OUT := build/cargo/shared

.PHONY: nvml check-monitors lint-nvml
nvml: $(OUT)/libnvidia-ml.so.1 ## Build build/libnvidia-ml.so.1, for "gspctl exec"

# The workspace links the C library statically, which a shared library cannot do, so
# this library has a build directory of its own. The symbolic link libnvidia-ml.so is
# for nvtop, which looks for that name first.
build/libnvidia-ml.so.1: FORCE
	@RUSTFLAGS='-C target-feature=-crt-static' scripts/cargo rustc --release -p nvml \
		--crate-type cdylib --target-dir $(NVML_OUT) -- \
		-C strip=symbols -C link-arg=-Wl,-soname,$(@F)
	@built=$$(echo $(NVML_OUT)/*/release/libnvml.so); cmp -s $$built $@ || install -m 644 $$built $@
	@ln -sf $(@F) $(basename $@)

check-monitors: ## Run nvtop, gpustat and node-exporter through a recovery, a hand-over and an unplug
	@NVGSP_MONITORS=1 $(MAKE) test FILTER=nvml::monitors

NVML_PYTHON := tools/nvml tests/scenarios/src/nvml

lint: lint-nvml
lint-nvml: ## ruff on the NVML library's tests; a part of "make lint"
	@tools=$$(scripts/python-tools) && "$$tools/bin/ruff" check --quiet --no-cache \
		--extend-select ANN $(NVML_PYTHON) && \
		"$$tools/bin/ruff" format --quiet --no-cache --check $(NVML_PYTHON)
