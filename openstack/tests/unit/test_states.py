# SPDX-License-Identifier: GPL-2.0
"""What a pass does with each combination of a GPU's state and its provider's."""

from .case import HostCase
from .standins import printed

NOT_READY = ["in_use", "cleaning", "dirty", "quarantined", "out_of_service"]


class States(HostCase):
    def test_a_reserved_idle_gpu_is_unreserved_only_if_ready(self) -> None:
        cases = [
            (self.add("ready", reserved=1), 0, 0),
            (self.add("dirty", reserved=1), 0, 1),
            (self.add("in_use", reserved=1, guest="--instance 1"), 0, 1),
            (self.add("dirty", reserved=1, cleans_to="quarantined"), 1, 1),
            (self.add("cleaning", reserved=1), 1, 0),
            (self.add("quarantined", reserved=1), 1, 0),
            (self.add("out_of_service", reserved=1), 1, 0),
        ]
        for _ in range(2):
            self.run_pass()
            for gpu, reserved, cleanings in cases:
                self.assertEqual((gpu.reserved, gpu.cleanings), (reserved, cleanings), gpu)
                notes = [] if reserved else ["unreserved in Placement: the GPU is ready"]
                self.assertEqual(gpu.notes, notes)

    def test_an_idle_gpu_that_is_not_ready_is_reserved(self) -> None:
        gpus = [self.add(state, reason="why") for state in NOT_READY if state != "dirty"]
        ready = self.add("ready")
        self.run_pass()
        for gpu in gpus:
            self.assertEqual((gpu.reserved, gpu.cleanings), (1, 0), gpu)
            self.assertRegex("|".join(gpu.notes), r"^reserved in Placement: [^|]* \(why\)$")
        self.assertEqual((ready.generation, ready.notes), (5, []))

    def test_a_dirty_gpu_is_reserved_before_it_is_cleaned(self) -> None:
        gpu, seen = self.add("dirty"), []
        self.gate.before = lambda call: seen.append(gpu.reserved) if "release" in call else None
        self.run_pass()
        self.assertEqual((seen, gpu.reserved, gpu.state, len(gpu.notes)), ([1], 0, "ready", 2))

    def test_an_unknown_state_is_reserved_and_fails_the_pass(self) -> None:
        gpus = [self.add("unknown", reason="the ledger is damaged"), self.add("a_future_state")]
        self.assertIn("the ledger is damaged", self.run_pass(exit_code=1))
        self.assertEqual([(gpu.reserved, gpu.cleanings) for gpu in gpus], [(1, 0), (1, 0)])

    def test_allocated_and_foreign_devices_are_left_alone(self) -> None:
        for reserved in (0, 1):
            self.add("dirty", reserved=reserved, used=1)
            self.add("quarantined", reserved=reserved, used=1)
            self.add("dirty", reserved=reserved, managed=False)
            self.add("dirty", reserved=reserved, is_gpu=False)
            self.add("dirty", reserved=reserved, one_time_use=False)
        self.assertEqual(self.run_pass().count("lacks one_time_use"), 2)
        self.assertEqual((self.writes(), sum(each.cleanings for each in self.devices)), ([], 0))

    def test_a_host_without_gpus_asks_nothing(self) -> None:
        self.gate.before = lambda _: printed({"error": {"message": "no NVIDIA GPU"}}, 3)
        self.assertEqual((self.run_pass(), self.cloud.requests), ("", []))

    def test_a_dry_run_prints_the_plan(self) -> None:
        gpus = [self.add("ready", reserved=1), self.add("dirty"), self.add("quarantined")]
        self.assertEqual(
            sorted(self.run_pass("--dry-run").splitlines()),
            [
                "0000:a0:00.0: would unreserve it: the GPU is ready",
                "0000:a1:00.0: would clean it, and unreserve it if it is then ready: "
                "the GPU is dirty",
                "0000:a1:00.0: would reserve it: the GPU is dirty",
                "0000:a2:00.0: would reserve it: the GPU is quarantined",
            ],
        )
        self.assertEqual(self.writes(), [])
        self.assertFalse(any(gpu.cleanings or gpu.notes for gpu in gpus))

    def test_log_only_mode_holds_nothing_back(self) -> None:
        sick = self.add("dirty", reserved=1, cleans_to="quarantined", log_only=True)
        known = self.add("quarantined", reserved=1, log_only=True)
        running = self.add("in_use", reserved=1, cleans_to="in_use", log_only=True)
        self.assertEqual(self.run_pass().count("would have held it back"), 2)
        self.assertEqual(self.run_pass().count("would have reserved it"), 2)
        self.assertEqual([gpu.reserved for gpu in (sick, known, running)], [0, 0, 1])
        self.assertEqual([gpu.cleanings for gpu in (sick, known)], [1, 0])
        [note] = sick.notes
        self.assertIn("would have held it back: the GPU is quarantined", note)

    def test_a_gpu_that_cannot_be_cleaned_fails_the_pass(self) -> None:
        gpu = self.add("dirty", reserved=1, cleans_to="dirty", reason="QEMU is missing")
        self.assertRegex(self.run_pass(exit_code=1), "could not clean it: .*QEMU is missing")
        self.assertEqual(gpu.reserved, 1)

    def test_a_long_reason_is_cut_to_fit_the_history(self) -> None:
        gpu = self.add("out_of_service", reason="\N{EURO SIGN}" * 333)
        self.run_pass()
        self.assertIn(len(gpu.notes[0].encode()), range(998, 1001))

    def test_a_reason_cannot_forge_a_line(self) -> None:
        self.add("out_of_service", reserved=1, reason="fan\n0000:a0:00.0: \x1b[2Jready")
        [line] = self.run_pass().splitlines()
        self.assertIn(r"(fan; 0000:a0:00.0: \x1b[2Jready)", line)
