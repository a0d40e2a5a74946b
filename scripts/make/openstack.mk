# SPDX-License-Identifier: GPL-2.0

.PHONY: check-openstack lint-openstack
check-openstack: ## Run gspctl-openstack with real Keystone, Placement and Nova code; takes TESTS=name
	@NVGSP_CHECK_OPENSTACK="$(TESTS)" $(MAKE) test FILTER=openstack::long

test-parts: build/openstack-tools.path

lint: lint-openstack
lint-openstack: build/openstack-tools.path ## ruff on gspctl-openstack and its tests, and mypy on its source
	@ruff=$$(scripts/python-tools)/bin/ruff && \
		set -- --quiet --no-cache openstack packaging/gspctl-openstack/launcher && \
		"$$ruff" check "$$@" && "$$ruff" format --check "$$@"
	@cd openstack && "$$(cat ../$<)/bin/mypy" --cache-dir ../build/mypy --no-error-summary
