# SPDX-License-Identifier: GPL-2.0
"""The real Keystone and Placement, on SQLite and on loopback, with TLS."""

import datetime
import ipaddress
import os
import socket
import sqlite3
import subprocess
import sys
import uuid
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from signal import SIGCONT, SIGSTOP

from cryptography import x509
from cryptography.fernet import Fernet
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from keystoneauth1.adapter import Adapter
from keystoneauth1.identity import Password
from keystoneauth1.session import Session

PASSWORD = "s3cret-password"
DOMAINS = {"user_domain_id": "default", "project_domain_id": "default"}
COPIED_COLUMNS = {
    "resource_provider_traits": "trait_id",
    "inventories": "resource_class_id, total, reserved, min_unit, max_unit, step_size, "
    "allocation_ratio",
}


def section(name: str, **options: object) -> str:
    """Returns a section of a configuration file."""
    return f"[{name}]\n" + "".join(f"{key} = {value}\n" for key, value in options.items())


def write_certificate(folder: Path) -> Path:
    """Writes a key and a self-signed certificate for 127.0.0.1, and returns the certificate."""
    key = ec.generate_private_key(ec.SECP256R1())
    name = x509.Name.from_rfc4514_string("CN=test cloud")
    now, day = datetime.datetime.now(datetime.timezone.utc), datetime.timedelta(days=1)
    loopback = x509.IPAddress(ipaddress.ip_address("127.0.0.1"))
    certificate = (
        x509.CertificateBuilder(name, name, key.public_key(), 1, now - day, now + day)
        .add_extension(x509.SubjectAlternativeName([loopback]), critical=False)
        .sign(key, hashes.SHA256())
    )
    pem = serialization.Encoding.PEM
    (folder / "key.pem").write_bytes(
        key.private_bytes(pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
    )
    (folder / "certificate.pem").write_bytes(certificate.public_bytes(pem))
    return folder / "certificate.pem"


class Service:
    """One API server, with its files in a folder of its own."""

    def __init__(self, parent: Path, name: str) -> None:
        self.name = name
        self.folder = parent / name
        self.folder.mkdir()
        self.conf = self.folder / f"{name}.conf"
        self.database = f"sqlite:///{self.folder}/database"
        self.port = 0
        self._reserve_port()
        self.url = f"https://127.0.0.1:{self.port}"

    def _reserve_port(self) -> None:
        """Holds the port, which refuses connections until the server listens on it."""
        self._socket = socket.socket()
        self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        self._socket.bind(("127.0.0.1", self.port))
        self.port = self._socket.getsockname()[1]

    def start(self) -> None:
        descriptor = self._socket.fileno()
        script = Path(__file__).with_name("serve.py")
        with self._socket, (self.folder / "log").open("a") as log:
            self._process = subprocess.Popen(
                [sys.executable, script, f"{self.name}.wsgi.api", str(descriptor), self.folder],
                env=os.environ | {f"OS_{self.name.upper()}_CONFIG_DIR": str(self.folder)},
                pass_fds=[descriptor],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=log,
            )
        if self._process.stdout.readline() != b"ready\n":
            raise RuntimeError(f"{self.name} did not start: {(self.folder / 'log').read_text()}")

    def stop(self) -> None:
        self._process.communicate()

    @contextmanager
    def down(self) -> Iterator[None]:
        self.stop()
        self._reserve_port()
        try:
            yield
        finally:
            self.start()

    @contextmanager
    def frozen(self) -> Iterator[None]:
        self._process.send_signal(SIGSTOP)
        try:
            yield
        finally:
            self._process.send_signal(SIGCONT)

    def requests(self) -> list[str]:
        """Returns the requests that gspctl-openstack has sent so far."""
        lines = (self.folder / "requests").read_text().splitlines()
        return [line.partition(": ")[2] for line in lines if "gspctl-openstack" in line]


class Cloud:
    """Both services. The user `nova` has only the role `service`."""

    def __init__(self, folder: Path) -> None:
        self.certificate = write_certificate(folder)
        self.keystone, self.placement = Service(folder, "keystone"), Service(folder, "placement")
        self._start_keystone()
        self._start_placement()

    def close(self) -> None:
        self.placement.stop()
        self.keystone.stop()

    def credentials(self, username: str) -> dict[str, object]:
        """Returns the settings with which a service logs in as that user."""
        return DOMAINS | {
            "auth_type": "password",
            "auth_url": self.keystone.url,
            "username": username,
            "password": PASSWORD,
            "project_name": "admin",
            "cafile": self.certificate,
        }

    def _start_keystone(self) -> None:
        keys = self.keystone.folder / "keys"
        keys.mkdir(mode=0o700)
        (keys / "0").write_bytes(Fernet.generate_key())
        self.keystone.conf.write_text(
            section("DEFAULT", log_file=self.keystone.folder / "log")
            + section("database", connection=self.keystone.database)
            + section("fernet_tokens", key_repository=keys)
            + section("fernet_receipts", key_repository=keys)
            + section("identity", password_hash_rounds=4)
        )
        manage = [sys.executable, "-c", "from keystone.cmd.manage import main; main()"]
        for command in [
            ["db_sync"],
            [
                "bootstrap",
                f"--bootstrap-password={PASSWORD}",
                f"--bootstrap-public-url={self.keystone.url}/v3",
                f"--bootstrap-internal-url={self.keystone.url}/v3",
            ],
        ]:
            line = [*manage, f"--config-file={self.keystone.conf}", *command]
            done = subprocess.run(line, capture_output=True, text=True)
            assert done.returncode == 0, f"keystone-manage {command[0]} failed: {done.stderr}"
        self.keystone.start()

        auth = Password(
            self.keystone.url, username="admin", password=PASSWORD, project_name="admin", **DOMAINS
        )
        self._admin = Session(auth, verify=str(self.certificate))
        api = Adapter(self._admin, endpoint_override=f"{self.keystone.url}/v3")

        def create(kind: str, **fields: str) -> str:
            return api.post(f"/{kind}s", json={kind: fields}).json()[kind]["id"]

        user = create("user", name="nova", password=PASSWORD)
        [role] = api.get("/roles?name=service").json()["roles"]
        api.put(f"/projects/{api.get_project_id()}/users/{user}/roles/{role['id']}")
        service = create("service", type="placement")
        create("endpoint", service_id=service, interface="internal", url=self.placement.url)
        # The next token's catalog will list Placement.
        auth.invalidate()

    def _start_placement(self) -> None:
        self.placement.conf.write_text(
            section("DEFAULT", log_file=self.placement.folder / "log")
            + section("placement_database", connection=self.placement.database)
            + "sync_on_startup = true\nsqlite_synchronous = false\n"
            + section("keystone_authtoken", **self.credentials("admin"))
            + f"www_authenticate_uri = {self.keystone.url}\n"
        )
        self.placement.start()
        self.api = Adapter(
            self._admin, service_type="placement", interface="internal", default_microversion="1.39"
        )

    def add_hosts(self, count: int, model: str) -> None:
        """Adds hosts that each have a copy of the provider `model`, with the same PCI address.

        The rows go straight into Placement's database, since the API would take minutes.
        """
        with closing(sqlite3.connect(self.placement.folder / "database")) as database, database:

            def create(name: str, root: int | None = None) -> int:
                row = database.execute(
                    "INSERT INTO resource_providers "
                    "(uuid, name, generation, parent_provider_id, created_at) "
                    "VALUES (?, ?, 0, ?, datetime('now'))",
                    (str(uuid.uuid4()), name, root),
                ).lastrowid
                update = "UPDATE resource_providers SET root_provider_id = ? WHERE id = ?"
                database.execute(update, (root or row, row))
                return row

            query = "SELECT id, name FROM resource_providers WHERE uuid = ?"
            [(source, name)] = database.execute(query, (model,))
            for number in range(count):
                gpu = create(f"other{number}_{name.rpartition('_')[2]}", create(f"other{number}"))
                for table, columns in COPIED_COLUMNS.items():
                    database.execute(
                        f"INSERT INTO {table} (resource_provider_id, {columns}) "
                        f"SELECT ?, {columns} FROM {table} WHERE resource_provider_id = ?",
                        (gpu, source),
                    )
