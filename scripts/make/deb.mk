# SPDX-License-Identifier: GPL-2.0

.PHONY: deb check-deb
deb: build/gspctl gspctl nvml ## Build the Debian packages in build/deb; takes ARCH=arm64
ifndef ARM64
	$(call programs,vm-kit vm-agent)
	@$(CARGO_OUT)/vm-kit guest
endif
	@packaging/build $(if $(ARM64),arm64,amd64) $(OUT)

check-deb: deb ## Install, boot and remove the packages in a clean Debian 13; needs root
	$(call programs,vm-agent vm-deb)
	@packaging/check $(CARGO_OUT)/vm-deb
