# SPDX-License-Identifier: GPL-2.0
"""Runs the unit tests. `make test` lists and counts them as it does those of a Rust test program.

With `--list`, this prints the tests' names. With `--exact NAME`, it runs one test.
"""

import argparse
import sys
import unittest

parser = argparse.ArgumentParser()
parser.add_argument("--list", action="store_true")
parser.add_argument("--exact", metavar="NAME")
parser.add_argument("--nocapture", action="store_true")
options = parser.parse_args()

loader = unittest.TestLoader()
modules = loader.discover("tests/unit", top_level_dir=".")
if loader.errors:
    sys.exit("\n".join(loader.errors))

tests = {}
for test in (test for module in modules for case in module for test in case):
    *_, module, _, method = test.id().split(".")
    tests[f"{module.removeprefix('test_')}::{method.removeprefix('test_')}"] = test

if options.list:
    print("\n".join(f"{name}: test" for name in tests))
    sys.exit()

chosen = [tests[options.exact]] if options.exact else tests.values()
result = unittest.TextTestRunner().run(unittest.TestSuite(chosen))
if not result.wasSuccessful():
    sys.exit(1)
print(f"ok. {result.testsRun - len(result.skipped)} passed")
