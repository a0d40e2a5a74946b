# SPDX-License-Identifier: GPL-2.0
"""Reads from nova.conf how nova-compute reaches Placement, and which host this is."""

import socket
import threading
import uuid
from dataclasses import dataclass
from pathlib import Path

from keystoneauth1 import exceptions, loading
from keystoneauth1.adapter import Adapter
from oslo_config import cfg

from .errors import Failure, causes

GROUP = "placement"
# Seconds for one request, unless `[placement] timeout` is set. Nova's default is to wait for ever.
DEFAULT_TIMEOUT = 30.0


@dataclass(frozen=True)
class Settings:
    """What a pass needs from Nova's configuration."""

    adapter: Adapter
    timeout: float
    host: str
    # The UUID of this host's root provider, if nova-compute has stored it.
    compute_id: str | None


def load(files: list[str], folders: list[str]) -> Settings:
    """Reads these files and folders, or by default the ones that nova-compute reads."""
    try:
        return _settings(_parse(files, folders))
    except (cfg.Error, exceptions.ClientException, OSError, ValueError, TypeError) as error:
        raise Failure(f"cannot use Nova's configuration: {_explain(error)}") from None


def _parse(files: list[str], folders: list[str]) -> cfg.ConfigOpts:
    conf = cfg.ConfigOpts()
    conf.register_opt(cfg.StrOpt("host", default=socket.gethostname()))
    conf.register_opt(cfg.StrOpt("state_path", default="/var/lib/nova"))
    # Other settings often refer to this one as `$my_ip`.
    conf.register_opt(cfg.StrOpt("my_ip"))
    loading.register_session_conf_options(conf, GROUP)
    loading.register_auth_conf_options(conf, GROUP)
    options = loading.get_adapter_conf_options(include_deprecated=False)
    cfg.set_defaults(options, service_type="placement", valid_interfaces=["internal", "public"])
    conf.register_opts(options, group=GROUP)

    arguments = [f"--config-file={file}" for file in files]
    arguments += [f"--config-dir={folder}" for folder in folders]
    defaults: list[str] | None = [] if arguments else None
    conf(
        arguments,
        "nova",
        "nova-compute",
        default_config_files=defaults,
        default_config_dirs=defaults,
    )
    if not conf.config_file and not conf.config_dir:
        raise Failure("there is no /etc/nova/nova.conf; name Nova's file with --config-file")
    return conf


def _settings(conf: cfg.ConfigOpts) -> Settings:
    auth = loading.load_auth_from_conf_options(conf, GROUP)
    if auth is None:
        raise Failure("Nova's configuration has no `auth_type` in its [placement] section")
    timeout = float(conf[GROUP].timeout or DEFAULT_TIMEOUT)
    if not 0 < timeout <= threading.TIMEOUT_MAX:
        raise Failure("`timeout` in Nova's [placement] section is not a positive number of seconds")
    session = loading.load_session_from_conf_options(
        conf, GROUP, auth=auth, timeout=timeout, app_name="gspctl-openstack"
    )
    adapter = loading.load_adapter_from_conf_options(conf, GROUP, session=session, auth=auth)
    return Settings(adapter, timeout, conf.host, _compute_id(conf))


def _compute_id(conf: cfg.ConfigOpts) -> str | None:
    """Returns the UUID in the file `compute_id`, which is beside nova.conf or in state_path."""
    found = set()
    for folder in [*(Path(file).parent for file in conf.config_file), Path(conf.state_path)]:
        path = folder / "compute_id"
        try:
            with path.open(encoding="ascii") as file:
                found.add(str(uuid.UUID(file.read(64).strip())))
        except FileNotFoundError:
            continue
        except ValueError:
            raise Failure(f"{path} does not hold a UUID") from None
    if len(found) > 1:
        raise Failure(f"Nova's compute_id files disagree: {' and '.join(sorted(found))}")
    return found.pop() if found else None


def _explain(error: Exception) -> str:
    """Describes an error without the text of the file, since any line may hold a password."""
    for cause in causes(error):
        if isinstance(cause, cfg.ParseError):
            return f"line {cause.lineno} of {cause.filename} is malformed"
        if isinstance(cause, UnicodeError):
            return "a file is not UTF-8 text"
        if isinstance(cause, cfg.NoSuchOptError | cfg.NoSuchGroupError):
            return "a value refers to an unknown $variable; write a plain $ as $$"
    if isinstance(error, cfg.ConfigFileValueError):
        # The rest of this message quotes the value.
        return str(error).partition(" is not valid")[0] + " is not valid"
    return str(error)
