# SPDX-License-Identifier: GPL-2.0
"""GPUs on their way from one VM to the next."""

from . import guest
from .case import FOLDER, CloudCase

DISK = "0000:0a:00.0"


class Handover(CloudCase):
    def test_two_healthy_gpus_serve_ten_vms_beside_a_sick_one(self) -> None:
        first, sick, last = self.gpus
        self.start_vm(sick)
        guest.request("fault", sick, "row-remap-failed")
        self.stop_vm(sick)
        self.nova.delete_vm(sick)
        self.assertIn("stays reserved: the GPU is quarantined", self.run_pass())
        self._resets = guest.resets()

        for number in range(10):
            self.expect_candidates(first, last)
            gpu, other = (first, last) if number % 2 == 0 else (last, first)
            # Each GPU has VMs that the hook sees, and VMs that it does not see.
            self.serve_vm(gpu, hook=f"instance-{number}" if number % 4 < 2 else None)
            self.assertEqual(self.nova.candidates(), [other])
            guest.wait_for_gspctl()
            self.run_pass()
            self.expect_resets(int(gpu == first), 0, int(gpu == last))
        self.expect_candidates(first, last)

    def test_gpus_are_cleaned_side_by_side_and_only_cleared_ones_return(self) -> None:
        for gpu in self.gpus:
            self.serve_vm(gpu)
        guest.request("fault", self.gpus[0], "clear-lies")
        for gpu in self.gpus:
            guest.request("fault", gpu, "clear-late=3000")
        notes = len(guest.notes(self.gpus[1]))

        process = self.start_pass()
        guest.wait_for("three cleanings", lambda: set(guest.states().values()) == {"cleaning"})
        self.finish_pass(process)
        self.expect_candidates(*self.gpus[1:])
        self.expect_resets(1, 1, 1)
        history = guest.notes(self.gpus[1])[notes:]
        self.assertEqual(history, ["unreserved in Placement: the GPU is ready"])
        self.run_pass()
        self.expect_resets(0, 0, 0)

    def test_a_disabled_gpu_stays_reserved_even_as_a_new_provider(self) -> None:
        gpu, *others = self.gpus
        guest.sh(f"gspctl disable {gpu} --reason 'a noisy fan'")
        self.run_pass()
        self.nova.restart()
        self.expect_candidates(*others)
        self.assertRegex(guest.notes(gpu)[-1], "^reserved in Placement: .*a noisy fan")

        old = self.nova.provider(gpu)
        del self.nova.devices[gpu]
        self.nova.update()
        self.nova.add(gpu)
        self.nova.update()
        self.assertNotEqual(self.nova.provider(gpu), old)
        self.assertEqual(self.nova.candidates(), self.gpus)
        self.run_pass()
        self.expect_candidates(*others)
        self.expect_resets(0, 0, 0)

        guest.sh(f"gspctl enable {gpu}")
        self.run_pass()
        self.expect_candidates(*self.gpus)

    def test_a_stopped_vm_and_foreign_devices_are_left_alone(self) -> None:
        stopped, unmanaged, free = self.gpus
        guest.configure(f'gpus = ["{stopped}", "{free}"]')
        self.start_vm(stopped)
        self.stop_vm(stopped)
        self.serve_vm(unmanaged)
        self.nova.add(DISK, "144d", "a80a")
        self.nova.update()
        self.nova.claim(DISK)
        self.nova.delete_vm(DISK)

        self.assertEqual(self.run_pass(), "")
        self.expect_resets(0, 0, 0)
        self.expect_candidates(free)
        for device in (stopped, unmanaged, DISK):
            self.assertEqual(self.nova.inventory(device)[1]["reserved"], 1)

    def test_a_vm_that_outlives_its_allocation_keeps_its_gpu(self) -> None:
        gpu, *others = self.gpus
        self.start_vm(gpu, hook="evacuated")
        group = f"/dev/vfio/$(basename $(readlink /sys/bus/pci/devices/{gpu}/iommu_group))"
        qemu = guest.sh(f"exec 3<>{group}; setsid sleep 900 >/dev/null 2>&1 & echo $!; sleep 1")
        self.nova.delete_vm(gpu)
        self.assertIn("stays reserved: the GPU is in use", self.run_pass())
        self.expect_candidates(*others)
        self.expect_resets(0, 0, 0)

        guest.sh(f"kill {qemu}")
        self.stop_vm(gpu)
        self.run_pass()
        self.expect_candidates(*self.gpus)

    def test_a_dry_run_changes_nothing(self) -> None:
        used, disabled, free = self.gpus
        self.serve_vm(used)
        guest.sh(f"gspctl disable {disabled} --reason 'a noisy fan'")
        history = guest.sh("gspctl --json history")
        plan = self.run_pass("--dry-run")
        self.assertIn(f"{used}: would clean it", plan)
        self.assertIn(f"{disabled}: would reserve it", plan)
        self.assertEqual(self.nova.candidates(), [disabled, free])
        self.assertEqual(guest.sh("gspctl --json history"), history)
        self.expect_resets(0, 0, 0)

    def test_log_only_mode_returns_a_sick_gpu(self) -> None:
        sick = self.gpus[0]
        guest.configure("log_only = true")
        self.serve_vm(sick)
        guest.request("fault", sick, "clear-lies")
        self.assertIn("would have held it back", self.run_pass())
        self.assertIn("would have reserved it", self.run_pass())
        self.assertEqual(self.nova.candidates(), self.gpus)
        self.assertIn("would have held it back: the GPU is quarantined", guest.notes(sick)[-1])
        self.expect_resets(1, 0, 0)

        guest.configure()
        self.run_pass()
        self.expect_candidates(*self.gpus[1:])

    def test_damaged_settings_take_every_idle_gpu_out(self) -> None:
        guest.configure("wipe_it = yes")
        self.assertIn("config.toml", self.run_pass(exit_code=1))
        self.expect_candidates()
        guest.configure()
        self.run_pass()
        self.expect_candidates(*self.gpus)

    def test_requests_do_not_grow_with_the_cloud(self) -> None:
        (FOLDER / "compute_id").write_text(self.nova.uuid)
        self.addCleanup((FOLDER / "compute_id").unlink)

        def count_requests() -> tuple[int, int]:
            services = (self.cloud.keystone, self.cloud.placement)
            before = [len(service.requests()) for service in services]
            self.run_pass()
            self.expect_candidates(*self.gpus)
            return tuple(len(it.requests()) - old for it, old in zip(services, before, strict=True))

        self.serve_vm(self.gpus[0])
        alone = count_requests()
        # Each of the other hosts has a GPU that is waiting to be cleaned, at the same address.
        self.serve_vm(self.gpus[0])
        self.cloud.add_hosts(1000, self.nova.provider(self.gpus[0]))
        self.assertEqual(count_requests(), alone)
        # Two lists before and after the work, two reads for each GPU, and one write.
        self.assertEqual(alone[1], 2 * 2 + 2 * len(self.gpus) + 1)
        query = "required=HW_PCI_ONE_TIME_USE"
        providers = self.cloud.api.get(f"/resource_providers?{query}").json()["resource_providers"]
        others = [row["generation"] for row in providers if row["name"].startswith("other")]
        self.assertEqual((len(others), set(others)), (1000, {0}))
        print(f"{alone[0]} requests to Keystone, {alone[1]} to Placement ... ", end="", flush=True)
