# SPDX-License-Identifier: GPL-2.0
"""This host's PCI devices, as Nova reports them to Placement."""

import re
from dataclasses import dataclass, replace
from urllib.parse import urlencode

from .client import Client
from .errors import Failure, Malformed, field

ONE_TIME_USE = "HW_PCI_ONE_TIME_USE"
GENERATION = "resource_provider_generation"
READ_ATTEMPTS = 3


@dataclass(frozen=True)
class Provider:
    """A resource provider."""

    uuid: str
    name: str

    @property
    def address(self) -> str:
        """The device's PCI address. Nova names a device's provider HOST_ADDRESS."""
        return self.name.rpartition("_")[2].lower()


@dataclass(frozen=True)
class Inventory:
    """A device's inventory and use, at one generation of its provider."""

    provider: Provider
    generation: int
    resource_class: str
    # A PUT resets each field that it leaves out, so all of them are kept.
    fields: dict[str, object]
    total: int
    is_reserved: bool
    is_allocated: bool = False


class Placement:
    """The part of Placement that describes one compute host."""

    def __init__(self, client: Client, host: str, compute_id: str | None) -> None:
        self._client = client
        self._host = host
        self._root = compute_id

    def devices(self) -> tuple[dict[str, Provider], set[str]]:
        """Returns the one-time-use providers by address, and the addresses of all other devices."""
        if self._root is None:
            self._root = self._find_root()
        everything = self._providers(in_tree=self._root)
        if not any(provider.uuid == self._root for provider in everything):
            raise Failure(f"Placement does not know this host's compute_id, {self._root}")
        found = self._providers(in_tree=self._root, required=ONE_TIME_USE)
        one_time = {provider.address: provider for provider in found}
        if len(one_time) != len(found):
            raise Failure("Placement has two providers for one PCI address of this host")
        return one_time, {provider.address for provider in everything} - one_time.keys()

    def read(self, provider: Provider) -> Inventory:
        """Returns a provider's inventory, and whether a VM has it allocated."""
        path = f"/resource_providers/{provider.uuid}"
        for _ in range(READ_ATTEMPTS):
            inventory = self._client.request(
                "GET", f"{path}/inventories", lambda answer: _parse_inventory(provider, answer)
            )
            generation, used = self._usage(inventory)
            if generation == inventory.generation:
                return replace(inventory, is_allocated=used != 0)
        raise Failure(f"the provider {provider.name} kept changing while it was read")

    def set_reserved(self, inventory: Inventory, reserved: bool) -> Inventory:
        """Reserves or unreserves a device, unless its provider has changed since `inventory`."""
        amount = inventory.total if reserved else 0
        body = inventory.fields | {"reserved": amount, GENERATION: inventory.generation}

        def parse(answer: object) -> Inventory:
            if field(answer, "reserved", int) != amount:
                raise Malformed("it does not show the change")
            generation = field(answer, GENERATION, int)
            return replace(inventory, generation=generation, is_reserved=reserved)

        path = f"/resource_providers/{inventory.provider.uuid}/inventories"
        return self._client.request("PUT", f"{path}/{inventory.resource_class}", parse, body)

    def _find_root(self) -> str:
        match self._providers(name=self._host):
            case [root] if root.name == self._host:
                return root.uuid
        raise Failure(
            f"Placement has no provider named {self._host}, and there is no compute_id file "
            "beside nova.conf or in Nova's state_path"
        )

    def _providers(self, **query: str) -> list[Provider]:
        def parse(answer: object) -> list[Provider]:
            return [
                Provider(
                    _matching("[0-9a-f-]{36}", field(row, "uuid", str)), field(row, "name", str)
                )
                for row in field(answer, "resource_providers", list)
            ]

        return self._client.request("GET", f"/resource_providers?{urlencode(query)}", parse)

    def _usage(self, inventory: Inventory) -> tuple[int, int]:
        """Returns the provider's generation, and how much of the inventory is allocated."""

        def parse(answer: object) -> tuple[int, int]:
            usages = field(answer, "usages", dict)
            return field(answer, GENERATION, int), field(usages, inventory.resource_class, int)

        path = f"/resource_providers/{inventory.provider.uuid}/usages"
        return self._client.request("GET", path, parse)


def _parse_inventory(provider: Provider, answer: object) -> Inventory:
    inventories = field(answer, "inventories", dict)
    if len(inventories) != 1:
        raise Malformed(f"a device has one inventory, but this one has {len(inventories)}")
    [(resource_class, fields)] = inventories.items()
    total, reserved = field(fields, "total", int), field(fields, "reserved", int)
    if total < 1 or reserved not in (0, total):
        raise Malformed(f"{reserved} of {total} devices are reserved")
    generation = field(answer, GENERATION, int)
    resource_class = _matching("[A-Z0-9_]+", resource_class)
    return Inventory(provider, generation, resource_class, fields, total, reserved == total)


def _matching(pattern: str, name: str) -> str:
    """Checks a name from Placement that will become part of a URL."""
    if not re.fullmatch(pattern, name):
        raise Malformed("a UUID or a resource class is malformed")
    return name
