# SPDX-License-Identifier: GPL-2.0
"""Keystone, Placement and gspctl when they fail. Nothing may be unreserved on a guess."""

import socket
from collections.abc import Callable

from .case import DEADLINE, HostCase
from .standins import CLASS, GENERATION, PASSWORD, TOKEN, Request, printed

# The service that gets each request of a pass, and a part of that request.
STEPS = [
    ("Keystone", "POST /v3"),
    ("Placement", "?name="),
    ("Placement", "?in_tree="),
    ("Placement", "required="),
    ("Placement", "/inventories"),
    ("Placement", "/usages"),
    ("Placement", "PUT "),
]
ECHO = {"error": {"message": f"{PASSWORD} {TOKEN}"}, "errors": [{"detail": TOKEN}]}


class Failures(HostCase):
    def setUp(self) -> None:
        super().setUp()
        self.gpu = self.add("dirty", reserved=1)

    def expect_failure(self, *parts: str) -> None:
        text = self.run_pass(exit_code=1)
        for part in parts:
            self.assertIn(part, text)
        self.assertEqual(self.gpu.reserved, 1)
        self.assertFalse([note for note in self.gpu.notes if note.startswith("unreserved")])

    def expect_recovery(self) -> None:
        self.cloud.before = self.gate.before = lambda _: None
        self.configure()
        self.run_pass()
        self.assertEqual((self.gpu.reserved, self.gpu.cleanings), (0, 1))

    def spoil(self, step: str, fault: Callable[[Request], bool]) -> None:
        self.cloud.before = lambda it: step in f"{it.command} {it.path}" and fault(it)

    def fail_each_step(self, fault: Callable[[Request], bool], cause: str) -> None:
        for service, step in STEPS:
            with self.subTest(step=step, cause=cause):
                self.spoil(step, fault)
                self.expect_failure(f"{service} {cause}")

    def test_down(self) -> None:
        # Nothing else can take this port, and it refuses connections as it does not listen.
        closed = self.enterContext(socket.socket())
        closed.bind(("127.0.0.1", 0))
        url = f"http://nova:{PASSWORD}@127.0.0.1:{closed.getsockname()[1]}"
        for service, change in [
            ("Keystone", {"auth_url": url}),
            ("Keystone", {"auth_url": url, "auth_type": "password"}),
            ("Placement", {"endpoint_override": url}),
        ]:
            self.configure(**change)
            self.expect_failure(f"{service} cannot be reached: Connection refused")
        self.expect_recovery()

    def test_hanging_up(self) -> None:
        self.fail_each_step(lambda _: True, "closed the connection")
        self.expect_recovery()

    def test_slow(self) -> None:
        def drip(request: Request) -> bool:
            request.wfile.write(b"HTTP/1.0 200 OK\r\nContent-Length: 100000\r\n\r\n")
            while not self.cloud.closed.wait(0.05):
                request.wfile.write(b" ")
            return True

        # On a busy machine an earlier step may time out instead, with the same message.
        self.configure(timeout=1)
        for step, fault in [
            ("POST", lambda _: self.cloud.closed.wait(DEADLINE)),
            ("/usages", drip),
            ("PUT", lambda _: self.cloud.closed.wait(DEADLINE)),
        ]:
            self.spoil(step, fault)
            self.expect_failure("did not answer in 1 s")
        self.expect_recovery()

    def test_unauthorized(self) -> None:
        self.fail_each_step(lambda it: it.send(401, ECHO), "answered 401 Unauthorized; check the")
        self.expect_recovery()

    def test_conflict(self) -> None:
        self.fail_each_step(lambda it: it.send(409, ECHO), "answered 409 Conflict")
        self.assertEqual(self.gpu.notes, [])
        self.expect_recovery()

    def test_unavailable(self) -> None:
        self.fail_each_step(lambda it: it.send(503, ECHO), "answered 503 Service Unavailable")
        self.expect_recovery()

    def test_nonsense(self) -> None:
        for body in [f"<html>{TOKEN}".encode(), [TOKEN], ECHO]:
            self.fail_each_step(lambda it, body=body: it.send(200, body), "sent an answer that")
        self.expect_recovery()

    def test_plausible_nonsense(self) -> None:
        inventory = self.gpu.inventory()
        for step, body in [
            ("/usages", {"usages": {}}),
            ("/usages", {"usages": {CLASS: None}}),
            ("/usages", {"usages": {CLASS: False}}),
            ("/usages", {"usages": {CLASS: 0}, GENERATION: "5"}),
            ("/inventories", {"inventories": {}}),
            ("/inventories", {"inventories": {CLASS: inventory, "VGPU": inventory}}),
            ("/inventories", {"inventories": {"../x": inventory}}),
            ("/inventories", {"inventories": {CLASS: inventory | {"total": 0}}}),
            ("required=", {"resource_providers": [{"uuid": "../x", "name": "a"}]}),
            ("PUT", inventory),
        ]:
            with self.subTest(body=body):
                self.spoil(step, lambda it, body=body: it.send(200, {GENERATION: 5} | body))
                self.expect_failure("Placement sent an answer that makes no sense")
        self.expect_recovery()

    def test_a_write_whose_answer_is_lost_is_in_the_history(self) -> None:
        self.spoil("PUT", lambda it: bool(self.cloud.answer(it)))
        self.run_pass(exit_code=1)
        [note] = self.gpu.notes
        self.assertIn("asked to unreserve it, but did not confirm", note)
        self.expect_recovery()

    def test_one_failing_gpu_does_not_stop_the_others(self) -> None:
        healthy, sick = self.add("dirty", reserved=1), self.add("quarantined")
        self.spoil(self.gpu.uuid, lambda it: it.send(404, ECHO))
        self.expect_failure(f"{self.gpu.address}: GET", "404")
        self.assertEqual((healthy.reserved, sick.reserved), (0, 1))

    def test_broken_gspctl(self) -> None:
        other = self.gpu.status() | {"address": "0000:ff:00.0", "state": "ready"}
        for command, answer, cause in [
            ("list", printed([{"address": self.gpu.address}]), "`gate` is missing"),
            ("list", printed({"error": {"message": "not root"}}, 4), "exit code 4: not root"),
            ("release", printed({"error": {"message": "no disk"}}, 1), "exit code 1: no disk"),
            ("release", {"status": 101, "stdout": "", "stderr": "panic"}, "exit code 101: panic"),
            ("release", {"status": 0, "stdout": "", "stderr": ""}, "cannot understand"),
            ("release", printed({"ready": True, "gpus": []}), "other GPUs"),
            ("release", printed({"ready": True, "gpus": [other]}), "other GPUs"),
        ]:
            self.gate.before = lambda call, it=(command, answer): call[0] == it[0] and it[1]
            self.expect_failure(cause)
        self.expect_recovery()

    def test_missing_gspctl(self) -> None:
        (self.folder / "gspctl").unlink()
        self.expect_failure("cannot run `gspctl list`")

    def test_a_gpu_is_reserved_even_if_its_history_cannot_be_written(self) -> None:
        sick = self.add("quarantined")
        full = printed({"error": {"message": "the disk is full"}}, 1)
        self.gate.before = lambda call: call[0] == "history" and full
        self.assertIn("cannot add to its history", self.run_pass(exit_code=1))
        self.assertEqual(sick.reserved, 1)
