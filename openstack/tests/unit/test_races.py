# SPDX-License-Identifier: GPL-2.0
"""Changes that the scheduler, an operator or another pass makes in the middle of a pass."""

import threading
from unittest import mock

from gspctl_openstack import sync

from .case import DEADLINE, HostCase
from .standins import Request


class Races(HostCase):
    def test_a_vm_that_came_and_went_during_the_cleaning_is_noticed(self) -> None:
        gpu = self.add("dirty", reserved=1)

        def serve_a_vm(call: list[str]) -> dict | None:
            if call[0] != "release":
                return None
            answer = self.gate.answer(call)
            gpu.state, gpu.generation = "dirty", gpu.generation + 3
            return answer

        self.gate.before = serve_a_vm
        self.assertIn("409 Conflict", self.run_pass(exit_code=1))
        self.assertEqual((gpu.reserved, gpu.notes, len(self.writes())), (1, [], 1))

    def test_the_claim_of_the_next_vm_is_not_ended(self) -> None:
        gpus = [self.add("in_use", reserved=1, guest="old"), self.add("dirty", reserved=1)]

        def start_a_vm(call: list[str]) -> None:
            for gpu in gpus:
                if call[:2] == ["release", gpu.address]:
                    gpu.claim()
                    gpu.state, gpu.guest = "in_use", "next"

        self.gate.before = start_a_vm
        self.assertEqual(self.run_pass().count("stays reserved: the GPU is in use"), 2)
        self.assertEqual(([gpu.cleanings for gpu in gpus], self.writes()), ([0, 0], []))

    def test_a_vm_that_starts_before_the_ledger_is_read_keeps_its_gpu(self) -> None:
        gpu = self.add("dirty", reserved=1)

        def start_a_vm(_: list[str]) -> None:
            gpu.claim()
            gpu.state, gpu.guest = "in_use", "next"

        self.gate.before = start_a_vm
        self.run_pass()
        self.assertEqual((gpu.guest, gpu.cleanings), ("next", 0))

    def test_a_claim_just_before_the_reservation_stops_the_cleaning(self) -> None:
        gpu = self.add("dirty")
        self.cloud.before = lambda request: gpu.claim() if request.command == "PUT" else None
        self.assertIn("cannot reserve it", self.run_pass(exit_code=1))
        self.assertEqual((gpu.reserved, gpu.cleanings, len(self.writes())), (0, 0, 1))

    def test_a_reservation_that_meets_a_conflict_is_tried_again(self) -> None:
        gpu = self.add("quarantined")

        def update_once(request: Request) -> None:
            if request.command == "PUT" and gpu.generation == 5:
                gpu.generation += 1

        self.cloud.before = update_once
        self.assertIn("409 Conflict", self.run_pass(exit_code=1))
        self.assertEqual(gpu.reserved, 1)

    def test_a_gpu_that_is_unreserved_between_two_reads_is_read_again(self) -> None:
        gpu = self.add("quarantined", reserved=1)

        def unreserve_once(request: Request) -> None:
            if request.path.endswith("usages") and gpu.generation == 5:
                gpu.reserved, gpu.generation = 0, 6

        self.cloud.before = unreserve_once
        self.run_pass()
        self.assertEqual(gpu.reserved, 1)

    def test_a_gpu_that_is_disabled_after_its_cleaning_ends_up_reserved(self) -> None:
        gpu = self.add("dirty", reserved=1)

        def disable(request: Request) -> None:
            if request.command == "PUT":
                gpu.state = "out_of_service"

        self.cloud.before = disable
        self.run_pass()
        self.assertEqual((gpu.reserved, len(self.writes())), (1, 2))

    def test_gpus_are_cleaned_side_by_side(self) -> None:
        gpus = [self.add("dirty", reserved=1) for _ in range(8)]
        together = threading.Barrier(len(gpus), timeout=DEADLINE)

        def meet(call: list[str]) -> None:
            if call[0] == "release":
                together.wait()

        self.gate.before = meet
        self.run_pass()
        self.assertEqual({(gpu.reserved, gpu.cleanings) for gpu in gpus}, {(0, 1)})

    def test_a_long_cleaning_does_not_hold_up_the_other_gpus(self) -> None:
        slow, other = self.add("dirty", reserved=1), self.add("in_use", reserved=1, used=1)
        returned, waits = threading.Event(), []

        def outlast_the_other(call: list[str]) -> None:
            if call[:2] == ["release", slow.address]:
                waits.append(returned.wait(DEADLINE))
            elif call[:2] == ["history", other.address]:
                returned.set()

        def delete_the_vm_once_seen(request: Request) -> bool:
            answer = self.cloud.answer(request)
            if request.path.endswith(f"{other.uuid}/usages"):
                other.used = 0
            return request.send(*answer)

        self.gate.before, self.cloud.before = outlast_the_other, delete_the_vm_once_seen
        with mock.patch.object(sync, "ROUND_INTERVAL", 0.05):
            self.run_pass()
        self.assertEqual((waits, slow.reserved, other.reserved), ([True], 0, 0))
        self.assertEqual((slow.cleanings, other.cleanings), (1, 1))
