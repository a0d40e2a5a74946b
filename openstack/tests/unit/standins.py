# SPDX-License-Identifier: GPL-2.0
"""Stand-ins for Keystone, Placement and the gate, which a test can make misbehave."""

import json
import threading
import uuid
from collections.abc import Callable
from dataclasses import dataclass, field
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qs, urlsplit

PASSWORD = "s3cret-password"
TOKEN = "s3cret-token"
HOST = "compute_1"
ROOT = "11111111-1111-1111-1111-111111111111"
CLASS = "CUSTOM_PCI_10DE_2331"
GENERATION = "resource_provider_generation"


@dataclass
class Device:
    """One PCI device, as both the gate and Placement see it."""

    address: str
    state: str = "ready"
    reserved: int = 0
    used: int = 0
    # The state in which a cleaning leaves the GPU.
    cleans_to: str = "ready"
    guest: str | None = None
    reason: str | None = None
    managed: bool = True
    is_gpu: bool = True
    one_time_use: bool = True
    log_only: bool = False
    generation: int = 5
    cleanings: int = 0
    notes: list[str] = field(default_factory=list)
    uuid: str = field(default_factory=lambda: str(uuid.uuid4()))

    def status(self) -> dict:
        keys = ["address", "state", "guest", "reason", "managed", "log_only"]
        return {key: getattr(self, key) for key in keys}

    def inventory(self) -> dict:
        return {"total": 1, "reserved": self.reserved, "max_unit": 1, "allocation_ratio": 1.0}

    def claim(self) -> None:
        """Allocates the device, as the scheduler does."""
        self.used = 1
        self.generation += 1


class Gate:
    """Answers `gspctl --json`. `before` may act first, or return an answer of its own."""

    def __init__(self, devices: list[Device]) -> None:
        self.devices = devices
        self.before: Callable[[list[str]], dict | None] = lambda _: None

    def __call__(self, arguments: list[str]) -> dict:
        assert arguments[0] == "--json"
        return self.before(arguments[1:]) or self.answer(arguments[1:])

    def answer(self, arguments: list[str]) -> dict:
        if arguments == ["list"]:
            return printed([{"gate": each.status()} for each in self.devices if each.is_gpu])
        command, address, option = arguments
        [device] = [each for each in self.devices if each.address == address]
        if command == "history":
            device.notes.append(option.removeprefix("--note="))
            return printed({"events": []})
        assert command == "release"
        is_claimed_by_other = device.guest not in (None, option.removeprefix("--guest="))
        if device.state not in ("ready", "out_of_service") and not is_claimed_by_other:
            device.cleanings += 1
            device.state, device.guest = device.cleans_to, None
        ready = device.state == "ready"
        return printed({"ready": ready, "gpus": [device.status()]}, 0 if ready else 12)


def printed(document: object, status: int = 0) -> dict:
    """Returns the answer of a gspctl that prints this JSON."""
    return {"status": status, "stdout": json.dumps(document), "stderr": ""}


class Request(BaseHTTPRequestHandler):
    """One request to the stand-in cloud."""

    server: "Cloud"

    def serve(self) -> None:
        text = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        self.body = json.loads(text) if text else None
        self.server.requests.append(f"{self.command} {self.path}")
        try:
            if not self.server.before(self):
                self.send(*self.server.answer(self))
        except ConnectionError:
            pass  # The program has stopped waiting.

    do_GET = do_POST = do_PUT = serve

    def send(self, status: int, document: object) -> bool:
        content = document if isinstance(document, bytes) else json.dumps(document).encode()
        self.send_response(status)
        self.send_header("Content-Type", "application/json")
        self.send_header("Content-Length", str(len(content)))
        self.send_header("X-Subject-Token", TOKEN)
        self.end_headers()
        self.wfile.write(content)
        return True

    def log_message(self, *_: object) -> None:
        pass


class Cloud(ThreadingHTTPServer):
    """Keystone and Placement on one loopback port. `before` returns True if it has answered."""

    request_queue_size = 64

    def __init__(self, devices: list[Device]) -> None:
        super().__init__(("127.0.0.1", 0), Request)
        self.url = f"http://127.0.0.1:{self.server_port}"
        self.devices = devices
        self.requests: list[str] = []
        self.before: Callable[[Request], bool | None] = lambda _: None
        self.closed = threading.Event()
        threading.Thread(target=self.serve_forever, args=[0.01], daemon=True).start()

    def close(self) -> None:
        self.closed.set()
        self.shutdown()
        self.server_close()

    def answer(self, request: Request) -> tuple[int, object]:
        url = urlsplit(request.path)
        if url.path == "/v3/auth/tokens":
            return self.log_in(request.body["auth"]["identity"]["password"]["user"])
        if request.headers["X-Auth-Token"] != TOKEN:
            return 401, {}
        assert request.headers["OpenStack-API-Version"] == "placement 1.39"
        if url.path == "/resource_providers":
            return 200, {"resource_providers": self.providers(parse_qs(url.query))}

        _, _, provider, *rest = url.path.split("/")
        [device] = [each for each in self.devices if each.uuid == provider]
        if rest == ["usages"]:
            return 200, {GENERATION: device.generation, "usages": {CLASS: device.used}}
        if rest == ["inventories"]:
            return 200, {GENERATION: device.generation, "inventories": {CLASS: device.inventory()}}
        assert (request.command, rest) == ("PUT", ["inventories", CLASS])
        assert request.body.keys() == {GENERATION, *device.inventory()}
        if request.body[GENERATION] != device.generation:
            return 409, {"errors": [{"code": "placement.concurrent_update"}]}
        device.reserved = request.body["reserved"]
        device.generation += 1
        return 200, {GENERATION: device.generation, **device.inventory()}

    def log_in(self, user: dict) -> tuple[int, object]:
        if user["password"] != PASSWORD:
            return 401, {"error": {"message": f"{user['password']} is wrong"}}
        endpoint = {"interface": "internal", "region": "one", "region_id": "one", "url": self.url}
        catalog = [{"type": "placement", "endpoints": [endpoint]}]
        return 201, {"token": {"expires_at": "2999-01-01T00:00:00Z", "catalog": catalog}}

    def providers(self, query: dict[str, list[str]]) -> list[dict]:
        root = {"uuid": ROOT, "name": HOST}
        if "name" in query:
            return [root] if query["name"] == [HOST] else []
        if query["in_tree"] != [ROOT]:
            return []
        devices = [each for each in self.devices if each.one_time_use or "required" not in query]
        rows = [{"uuid": each.uuid, "name": f"{HOST}_{each.address.upper()}"} for each in devices]
        return rows if "required" in query else [root, *rows]
