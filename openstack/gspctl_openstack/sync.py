# SPDX-License-Identifier: GPL-2.0
"""One pass, which makes Placement agree with the ledger.

A pass holds no lock and stores nothing. Three rules make it safe beside the scheduler, the libvirt
hook and other passes:

- A GPU is cleaned only while it is reserved and not allocated, so the scheduler cannot pick it.
- Each write carries the generation from before the cleaning. Placement refuses the write if the
  GPU has been claimed since then.
- The ledger is read before Placement. A claim that the ledger shows on a GPU that Placement then
  shows as idle belongs to a VM that has gone, and the gate is asked to end only that claim.
"""

from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor, wait
from dataclasses import replace

from . import gate
from .client import Unconfirmed
from .errors import Failure
from .gate import Status
from .output import Output
from .placement import Inventory, Placement, Provider

# Seconds after which a pass that waits for a long cleaning attends to the other GPUs again.
# systemd starts no new pass in the meantime.
ROUND_INTERVAL = 30.0
MAX_GPUS_AT_ONCE = 64

# A quarantined GPU is absent because `release` would reset it again. A GPU that is `cleaning` is
# left to the gspctl that is at work on it. For a ready GPU, `release` only confirms the state.
RELEASABLE = ("ready", "dirty", "in_use")
BUSY = ("in_use", "cleaning")

Step = Callable[[Status, Provider], None]


class Pass:
    """One pass over the GPUs of this host."""

    def __init__(self, placement: Placement, output: Output, dry_run: bool) -> None:
        self._placement = placement
        self._output = output
        self._dry_run = dry_run
        self._has_acted = False
        self._cleaning: set[str] = set()

    def run(self) -> None:
        """Carries out the pass. Failures go to the output, and stop only the GPU concerned."""
        with ThreadPoolExecutor(MAX_GPUS_AT_ONCE) as pool:
            jobs: dict[str, Future[None]] = {}
            self._start(pool, jobs, self._reconcile)
            while wait(jobs.values(), ROUND_INTERVAL).not_done:
                if self._cleaning:
                    self._start(pool, jobs, self._reconcile)
            # An operator may have disabled a GPU between its cleaning and its unreserving, and a
            # reservation may have met a conflict.
            if self._has_acted:
                self._start(pool, jobs, self._recheck)
            for job in jobs.values():
                job.result()

    def _start(self, pool: ThreadPoolExecutor, jobs: dict[str, Future[None]], step: Step) -> None:
        """Starts `step` for each of the gate's GPUs that has a provider and no running job."""
        # A job that ends after the ledger is read would make its GPU's status stale.
        running = {address for address, job in jobs.items() if not job.done()}
        for address in jobs.keys() - running:
            jobs.pop(address).result()
        try:
            gpus = gate.managed_gpus()
            providers, reusable = self._placement.devices() if gpus else ({}, set())
        except Failure as failure:
            self._output.error(str(failure))
            return
        for gpu in gpus:
            if gpu.address in reusable:
                self._output.say(gpu.address, "left alone: its device_spec lacks one_time_use")
            elif gpu.address in providers and gpu.address not in running:
                jobs[gpu.address] = pool.submit(self._attempt, step, gpu, providers[gpu.address])

    def _attempt(self, step: Step, gpu: Status, provider: Provider) -> None:
        try:
            step(gpu, provider)
        except Failure as failure:
            self._output.error(f"{gpu.address}: {failure}")

    def _reconcile(self, gpu: Status, provider: Provider) -> None:
        self._report_unknown_state(gpu)
        inventory = self._placement.read(provider)
        if inventory.is_allocated:
            return
        if not inventory.is_reserved:
            inventory = self._reserve_unless_ready(gpu, inventory)
            # A claim that Nova did not make may belong to a VM that is still starting.
            if not inventory.is_reserved or gpu.state != "dirty":
                return
        if gpu.state in RELEASABLE and not self._dry_run:
            gpu = self._release(gpu)
        elif gpu.state in RELEASABLE and not gpu.is_ready:
            condition = "no VM has it" if gpu.log_only else "it is then ready"
            self._output.say(gpu.address, f"would clean it, and unreserve it if {condition}: {gpu}")
            return
        self._unreserve_if_ready(gpu, inventory)

    def _release(self, gpu: Status) -> Status:
        self._has_acted = True
        self._cleaning.add(gpu.address)
        try:
            released = gate.release(gpu)
        finally:
            self._cleaning.remove(gpu.address)
        self._report_unknown_state(released)
        if released.state == "dirty":
            self._output.error(f"{gpu.address}: the gate could not clean it: {released}")
        return released

    def _recheck(self, gpu: Status, provider: Provider) -> None:
        if gpu.is_ready or gpu.log_only:
            return
        inventory = self._placement.read(provider)
        if not inventory.is_allocated and not inventory.is_reserved:
            self._reserve_unless_ready(gpu, inventory)

    def _report_unknown_state(self, gpu: Status) -> None:
        """Fails the pass if the gate cannot judge a GPU. The GPU is still treated as not ready."""
        if gpu.state not in (*RELEASABLE, *BUSY, "quarantined", "out_of_service"):
            self._output.error(f"{gpu.address}: {gpu}")

    def _reserve_unless_ready(self, gpu: Status, inventory: Inventory) -> Inventory:
        if gpu.is_ready:
            return inventory
        if gpu.log_only:
            self._output.say(gpu.address, f"log-only mode would have reserved it: {gpu}")
            return inventory
        return self._change(gpu, inventory, True, str(gpu))

    def _unreserve_if_ready(self, gpu: Status, inventory: Inventory) -> None:
        if gpu.is_ready:
            self._change(gpu, inventory, False, str(gpu))
        elif gpu.log_only and gpu.state not in BUSY:
            self._change(gpu, inventory, False, f"log-only mode would have held it back: {gpu}")
        else:
            self._output.say(gpu.address, f"stays reserved: {gpu}")

    def _change(self, gpu: Status, inventory: Inventory, reserved: bool, why: str) -> Inventory:
        """Writes to Placement, and records the change in the GPU's history."""
        verb = "reserve" if reserved else "unreserve"
        if self._dry_run:
            self._output.say(gpu.address, f"would {verb} it: {why}")
            return replace(inventory, is_reserved=reserved)
        self._has_acted = True
        try:
            changed = self._placement.set_reserved(inventory, reserved)
        except Failure as failure:
            if isinstance(failure, Unconfirmed):
                self._record(gpu, f"Placement was asked to {verb} it, but did not confirm: {why}")
            raise Failure(f"cannot {verb} it: {failure}") from None
        self._record(gpu, f"{verb}d in Placement: {why}")
        return changed

    def _record(self, gpu: Status, text: str) -> None:
        try:
            gate.note(gpu.address, text)
        except Failure as failure:
            self._output.error(f"{gpu.address}: cannot add to its history: {failure}")
        self._output.say(gpu.address, text)
