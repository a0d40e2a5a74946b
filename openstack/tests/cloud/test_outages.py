# SPDX-License-Identifier: GPL-2.0
"""The real Keystone and Placement when they cannot serve a pass."""

from contextlib import ExitStack

from . import guest
from .case import CloudCase


class Outages(CloudCase):
    def setUp(self) -> None:
        super().setUp()
        self.serve_vm(self.gpus[0])

    def expect_recovery(self) -> None:
        self.expect_candidates(*self.gpus[1:])
        self.configure()
        self.run_pass()
        self.expect_candidates(*self.gpus)
        self.expect_resets(1, 0, 0)

    def test_a_service_is_down_or_frozen(self) -> None:
        for name, service in [
            ("Keystone", self.cloud.keystone),
            ("Placement", self.cloud.placement),
        ]:
            self.configure(timeout=5)
            with service.frozen():
                self.assertIn(f"{name} did not answer in 5 s", self.run_pass(exit_code=1))
            self.configure()
            with service.down():
                self.assertIn(f"{name} cannot be reached", self.run_pass(exit_code=1))
        self.expect_recovery()

    def test_placement_goes_down_during_the_cleaning(self) -> None:
        with ExitStack() as outage:

            def stop_placement(arguments: list[str]) -> dict:
                if arguments[1] == "release":
                    outage.enter_context(self.cloud.placement.down())
                return guest.gspctl(arguments)

            self.gspctl = stop_placement
            self.assertIn("cannot unreserve it", self.run_pass(exit_code=1))
        self.gspctl = guest.gspctl
        self.expect_recovery()

    def test_wrong_settings(self) -> None:
        stale = {
            "auth_type": "admin_token",
            "token": "gAAAAA",
            "endpoint": self.cloud.placement.url,
        }
        for changes, cause in [
            ({"password": "s3cret-password-2"}, "Keystone answered 401"),
            (stale, "Placement answered 401"),
            ({"cafile": ""}, "Keystone has a TLS certificate that is not trusted"),
            ({"endpoint_override": f"{self.cloud.keystone.url}/v3/?"}, "makes no sense"),
        ]:
            self.configure(**changes)
            self.assertIn(cause, self.run_pass(exit_code=1))
        self.expect_recovery()
