# SPDX-License-Identifier: GPL-2.0

.PHONY: docs lint-docs
docs: ## Build the manual in build/manual; a warning fails it
	@tools=$$(scripts/python-tools) && "$$tools/bin/sphinx-build" --quiet --fresh-env \
		--fail-on-warning --nitpicky Documentation build/manual

lint: lint-docs
lint-docs: docs ## Build the manual, and run ruff on its conf.py
	@tools=$$(scripts/python-tools) && "$$tools/bin/ruff" check --quiet --no-cache \
		--extend-select ANN Documentation && \
		"$$tools/bin/ruff" format --quiet --no-cache --check Documentation
