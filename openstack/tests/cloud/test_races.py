# SPDX-License-Identifier: GPL-2.0
"""Passes that meet another pass, the hook, an operator, a reboot or a kill."""

import shlex
import threading
from collections.abc import Callable

from . import guest
from .case import CloudCase


class Races(CloudCase):
    def once_around(
        self,
        command: str,
        before: Callable[[], object] = lambda: None,
        after: Callable[[], object] = lambda: None,
    ) -> None:
        """Holds up the next `gspctl COMMAND` of a pass, to do something before or after it."""

        def call(arguments: list[str]) -> dict:
            if arguments[1] != command:
                return guest.gspctl(arguments)
            self.gspctl = guest.gspctl
            before()
            answer = guest.gspctl(arguments)
            after()
            return answer

        self.gspctl = call

    def test_a_slow_pass_does_not_return_a_gpu_that_had_another_vm(self) -> None:
        gpu, *others = self.gpus
        self.serve_vm(gpu)
        self.once_around("release", after=lambda: (self.run_pass(), self.serve_vm(gpu)))
        self.assertIn("Placement answered 409 Conflict", self.run_pass(exit_code=1))
        self.expect_candidates(*others)
        self.run_pass()
        self.expect_candidates(*self.gpus)
        self.expect_resets(2, 0, 0)

    def test_a_slow_pass_does_not_clean_the_gpu_of_a_starting_vm(self) -> None:
        gpu, *others = self.gpus
        self.serve_vm(gpu)
        self.once_around("release", before=lambda: (self.run_pass(), self.start_vm(gpu, "next")))
        self.assertIn("stays reserved: the GPU is in use (the VM next has it", self.run_pass())
        self.expect_candidates(*others)
        self.expect_resets(1, 0, 0)
        self.stop_vm(gpu, "next")

    def test_two_passes_at_once_clean_a_gpu_once(self) -> None:
        gpu = self.gpus[0]
        self.serve_vm(gpu)
        together = threading.Barrier(2, timeout=guest.DEADLINE)

        def meet(arguments: list[str]) -> dict:
            if arguments[1] == "release":
                together.wait()
            return guest.gspctl(arguments)

        self.gspctl = meet
        passes = [self.start_pass(), self.start_pass()]
        winner, loser = sorted(passes, key=lambda process: process.wait(guest.DEADLINE))
        self.assertIn("unreserved", self.finish_pass(winner))
        self.assertIn("409 Conflict", self.finish_pass(loser, exit_code=1))
        self.expect_candidates(*self.gpus)
        self.expect_resets(1, 0, 0)

    def meet_the_hook(self, gpu: str, command: str) -> str:
        """Runs a pass whose `gspctl COMMAND` finds the hook in the middle of cleaning a GPU."""
        self.start_vm(gpu, "late")
        self.stop_vm(gpu)
        self.nova.delete_vm(gpu)
        guest.request("fault", gpu, "clear-late=4000")
        hook = threading.Thread(target=guest.hook, args=["late", gpu, "release"])

        def start_the_hook() -> None:
            hook.start()
            guest.wait_for("the hook's reset", lambda: guest.resets()[gpu] > self._resets[gpu])

        self.once_around(command, before=start_the_hook)
        text = self.run_pass()
        hook.join()
        guest.wait_for_gspctl()
        return text

    def test_a_gpu_that_the_hook_is_cleaning_is_cleaned_once(self) -> None:
        seen, unseen, sick = self.gpus
        self.assertIn("stays reserved: the GPU is cleaning", self.meet_the_hook(seen, "list"))
        self.expect_candidates(unseen, sick)
        self.run_pass()
        self.meet_the_hook(unseen, "release")
        guest.request("fault", sick, "clear-lies")
        self.meet_the_hook(sick, "release")
        self.expect_candidates(seen, unseen)
        self.expect_resets(1, 1, 1)

    def test_an_operator_disables_a_gpu_in_the_middle_of_a_pass(self) -> None:
        gpu, *others = self.gpus
        for moment in ("before", "after"):
            self.serve_vm(gpu)
            disable = f"gspctl disable {gpu} --reason {moment}"
            self.once_around("release", **{moment: lambda line=disable: guest.sh(line)})
            self.run_pass()
            self.expect_candidates(*others)
            guest.sh(f"gspctl enable {gpu}")
            self.run_pass()
            self.expect_candidates(*self.gpus)

    def test_a_pass_is_killed_during_and_after_a_cleaning(self) -> None:
        gpu, *others = self.gpus
        self.serve_vm(gpu)
        guest.request("fault", gpu, "clear-late=3000")
        record_pid = "echo $$ >/tmp/pid; exec gspctl "
        self.gspctl = lambda arguments: guest.request("run", record_pid + shlex.join(arguments))
        process = self.start_pass()
        guest.wait_for("the reset", lambda: guest.resets()[gpu] > self._resets[gpu])
        process.kill()
        guest.sh("kill -9 $(cat /tmp/pid)")
        self.finish_pass(process, exit_code=-9)
        guest.wait_for_gspctl()
        self.assertEqual(guest.states()[gpu], "dirty")
        self.expect_candidates(*others)

        self.once_around("release", after=lambda: process.kill())
        process = self.start_pass()
        self.finish_pass(process, exit_code=-9)
        self.expect_candidates(*others)
        self.expect_resets(2, 0, 0)

        self.run_pass()
        self.expect_candidates(*self.gpus)
        self.expect_resets(0, 0, 0)

    def test_after_a_reboot_unreserved_gpus_are_reserved_and_cleaned(self) -> None:
        first, sick, stopped = self.gpus
        self.start_vm(stopped, "stopped")
        self.stop_vm(stopped)
        guest.reboot()
        self._resets = guest.resets()
        guest.request("fault", sick, "clear-lies")
        self.assertEqual(self.nova.candidates(), [first, sick])
        self.assertEqual(guest.states()[first], "dirty")

        offered = []

        def look(arguments: list[str]) -> dict:
            if arguments[1] == "release":
                offered.append(arguments[2] in self.nova.candidates())
            return guest.gspctl(arguments)

        self.gspctl = look
        self.run_pass()
        self.assertEqual(offered, [False, False])
        self.expect_candidates(first)
        self.expect_resets(1, 1, 0)
