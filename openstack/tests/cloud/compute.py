# SPDX-License-Identifier: GPL-2.0
"""Nova's side of a compute host: its own PCI code and Placement client, without its daemons."""

import json
import logging
import uuid
from pathlib import Path
from types import SimpleNamespace

import nova.conf
from nova import context, objects
from nova.compute import pci_placement_translator
from nova.pci.whitelist import Whitelist
from nova.scheduler.client.report import SchedulerReportClient

from .services import Cloud

GPU_CLASS = "CUSTOM_PCI_10DE_2331"
DEVICE_SPECS = [
    {"vendor_id": "10de", "product_id": "2331", "one_time_use": "yes"},
    {"vendor_id": "144d", "product_id": "a80a", "one_time_use": "yes"},
]


def configure(conf: Path) -> None:
    """Has Nova read the nova.conf that gspctl-openstack reads too."""
    logging.disable(logging.WARNING)
    objects.register_all()
    nova.conf.CONF([], project="nova", default_config_files=[str(conf)], default_config_dirs=[])


class Compute:
    """One host. The methods follow the steps of Nova's scheduler and resource tracker."""

    def __init__(self, cloud: Cloud, name: str) -> None:
        self.name = name
        self.uuid = str(uuid.uuid4())
        self.devices: dict[str, objects.PciDevice] = {}
        self._api = cloud.api
        self._context = context.get_admin_context()
        self._client = SchedulerReportClient()

    def add(self, address: str, vendor_id: str = "10de", product_id: str = "2331") -> None:
        self.devices[address] = objects.PciDevice(
            address=address,
            vendor_id=vendor_id,
            product_id=product_id,
            dev_type="type-PCI",
            status="available",
            parent_addr=None,
            instance_uuid=None,
            extra_info={},
        )

    def update(self) -> None:
        """Reports the devices to Placement, as Nova does after each change and once a minute."""
        tracker = SimpleNamespace(
            pci_devs=list(self.devices.values()),
            dev_filter=Whitelist([json.dumps(spec) for spec in DEVICE_SPECS]),
            stats=SimpleNamespace(populate_pools_metadata_from_assigned_devices=lambda: None),
        )
        client = self._client
        tree = client.get_provider_subtree_and_ensure_root(self._context, self.uuid, name=self.name)
        allocations = client.get_allocations_for_provider_tree(self._context, self.name)
        pci_placement_translator.update_provider_tree_for_pci(
            tree, self.name, tracker, allocations, []
        )
        client.update_from_provider_tree(self._context, tree)

    def provider(self, address: str) -> str:
        return self.devices[address].extra_info["rp_uuid"]

    def inventory(self, address: str) -> tuple[str, dict]:
        """Returns a device's resource class and inventory."""
        answer = self._api.get(f"/resource_providers/{self.provider(address)}/inventories").json()
        [found] = answer["inventories"].items()
        return found

    def candidates(self) -> list[str]:
        """Returns the addresses of the GPUs that the scheduler could pick on this host."""
        query = f"resources1={GPU_CLASS}:1&in_tree1={self.uuid}"
        requests = self._api.get(f"/allocation_candidates?{query}").json()["allocation_requests"]
        providers = {provider for request in requests for provider in request["allocations"]}
        return sorted(address for address in self.devices if self.provider(address) in providers)

    def allocate(self, address: str) -> str:
        """Allocates a device to a new VM, as the scheduler does, and returns the VM's UUID."""
        instance = str(uuid.uuid4())
        resources = {self.inventory(address)[0]: 1}
        request = {"allocations": {self.provider(address): {"resources": resources}}}
        claimed = self._client.claim_resources(
            self._context, instance, request, "project", "user", "1.36"
        )
        assert claimed, f"the scheduler could not claim {address}"
        return instance

    def claim(self, address: str) -> None:
        """Gives a device to a new VM. Nova's update then reserves the device."""
        self.devices[address].instance_uuid = self.allocate(address)
        self.devices[address].status = "allocated"
        self._client.invalidate_resource_provider(self.provider(address), cacheonly=True)
        self.update()

    def delete_vm(self, address: str) -> None:
        device = self.devices[address]
        instance, device.instance_uuid, device.status = device.instance_uuid, None, "available"
        self.update()
        self._client.delete_allocation_for_instance(self._context, instance, force=True)

    def restart(self) -> None:
        """Empties Nova's cache of the providers, and reports the devices again."""
        self._client.clear_provider_cache()
        self.update()
