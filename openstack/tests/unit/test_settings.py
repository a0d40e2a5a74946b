# SPDX-License-Identifier: GPL-2.0
"""How the program reads Nova's configuration."""

from .case import HostCase
from .standins import PASSWORD, ROOT

OTHER = "22222222-2222-2222-2222-222222222222"


class Settings(HostCase):
    def setUp(self) -> None:
        super().setUp()
        self.gpu = self.add("dirty", reserved=1)
        (self.folder / "state").mkdir()

    def expect_failure(self, cause: str, *arguments: str) -> None:
        self.assertIn(cause, self.run_pass(*arguments, exit_code=1))
        self.assertEqual((self.gpu.reserved, self.gpu.cleanings), (1, 0))

    def test_compute_id_finds_a_host_whose_provider_has_another_name(self) -> None:
        self.configure(host="short")
        self.expect_failure("no provider named short")
        (self.folder / "state/compute_id").write_text(f"{ROOT}\n")
        self.run_pass()
        self.assertEqual(self.gpu.reserved, 0)

    def test_a_wrong_compute_id_is_not_passed_over(self) -> None:
        (self.folder / "compute_id").write_text("nonsense")
        self.expect_failure("compute_id does not hold a UUID")
        (self.folder / "compute_id").write_text(OTHER)
        self.expect_failure(f"does not know this host's compute_id, {OTHER}")
        (self.folder / "state/compute_id").write_text(ROOT)
        self.expect_failure("disagree")

    def test_a_folder_overrides_the_file(self) -> None:
        self.configure(password="s3cret-but-old")
        self.expect_failure("Keystone answered 401")
        (self.folder / "state/secrets.conf").write_text(f"[placement]\npassword = {PASSWORD}\n")
        self.run_pass(f"--config-dir={self.folder}/state")
        self.assertEqual(self.gpu.reserved, 0)

    def test_each_mistake_is_named_without_a_secret(self) -> None:
        for change, cause in [
            ({"auth_type": None}, "no `auth_type`"),
            ({"auth_type": "telepathy"}, "telepathy could not be found"),
            ({"auth_url": None}, "auth_url"),
            ({"auth_url": "s3cret"}, "not a valid URL"),
            ({"password": "a$s3cret"}, "write a plain $ as $$"),
            ({"password": "a\ns3cret"}, "line 9 of"),
            ({"timeout": "s3cret"}, "option timeout"),
            ({"timeout": -1}, "timeout"),
            ({"region_name": "two"}, "lists no Placement endpoint"),
            ({"auth_url": self.cloud.url.replace("http", "https"), "cafile": "/none"}, "/none"),
        ]:
            with self.subTest(change=change):
                self.configure(**change)
                self.expect_failure(cause)
        self.configure()
        self.expect_failure("missing.conf", f"--config-file={self.folder}/missing.conf")
        (self.folder / "nova.conf").write_bytes(b"[placement]\npassword = s3cret\xff\n")
        self.expect_failure("not UTF-8")
