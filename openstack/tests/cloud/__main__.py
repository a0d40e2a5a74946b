# SPDX-License-Identifier: GPL-2.0
"""Runs the tests that have one of the comma-separated texts of the argument in their names."""

import sys
import unittest

loader = unittest.TestLoader()
loader.testNamePatterns = [f"*{text}*" for text in sys.argv[1].split(",")]
tests = loader.discover("tests/cloud", top_level_dir=".")
if tests.countTestCases() == 0:
    sys.exit(f"no test has {sys.argv[1]!r} in its name")
result = unittest.TextTestRunner(verbosity=2, warnings="ignore").run(tests)
sys.exit(not result.wasSuccessful())
