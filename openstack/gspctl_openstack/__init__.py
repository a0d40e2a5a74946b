# SPDX-License-Identifier: GPL-2.0
"""Makes OpenStack Placement agree with gspctl's ledger about the GPUs of this host."""
