# SPDX-License-Identifier: GPL-2.0

IN_RPM_ROOT = NVGSP_ROOT="$$(cat build/rpm-root.path)" $(IN_ROOT)

.PHONY: rpm check-rpm dist lint-licences lint-workflow
rpm: deb build/rpm-root.path ## Build the RPMs of gspctl and gspctl-vm in build/rpm
	@$(IN_RPM_ROOT) packaging/build-rpm gspctl gspctl-vm

check-rpm: rpm ## Install the RPMs in a clean root, run gspctl there, and remove them
	@$(IN_RPM_ROOT) packaging/check-rpm

dist: deb check-rpm kit ## Gather the Debian packages, the RPMs, the kit and checksums in build/dist
	@rm -rf build/dist && mkdir build/dist
	@cp build/deb/*.deb build/rpm/*.rpm build/nvgsp-kit.tar.gz build/dist
	@cd build/dist && sums=$$(sha256sum -- *) && echo "$$sums" | tee SHA256SUMS

lint: lint-licences lint-workflow
lint-licences: build/cargo-deny.path ## cargo deny on the dependencies' licences; a part of "make lint"
	@PATH="$$(cat $<)/prefix/bin:$$PATH" scripts/cargo deny --locked check licenses bans

lint-workflow: ## actionlint on the GitHub workflow; a part of "make lint"
	@scripts/lint-workflow
