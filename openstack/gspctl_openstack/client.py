# SPDX-License-Identifier: GPL-2.0
"""Sends requests to Placement with a deadline, and explains failures without quoting a server.

A server's error page can echo the request, including its password or token. Messages are
therefore built from the status code and the kind of error alone.
"""

import http.client
import re
import ssl
import threading
from collections.abc import Callable
from concurrent.futures import Future
from typing import TypeVar

from keystoneauth1 import exceptions
from keystoneauth1.adapter import Adapter
from requests.exceptions import InvalidSchema, InvalidURL, MissingSchema

from .errors import Failure, Malformed, causes

T = TypeVar("T")

HEADERS = {"Accept": "application/json", "OpenStack-API-Version": "placement 1.39"}
ADVICE = {
    401: "check the credentials in the [placement] section of nova.conf",
    403: "the user in the [placement] section of nova.conf needs the role `service` or `admin`",
    409: "the provider has changed since it was read",
}


class Unconfirmed(Failure):
    """A request got no valid answer, so Placement may or may not have carried it out."""


class Client:
    """A connection to Placement that several threads may share."""

    def __init__(self, adapter: Adapter, timeout: float) -> None:
        self._adapter = adapter
        self._timeout = timeout

    def request(
        self, method: str, path: str, parse: Callable[[object], T], body: object = None
    ) -> T:
        """Sends one request, and returns what `parse` makes of the JSON in the answer."""
        # Logging in is a step of its own, so that a message can name the service that failed.
        try:
            self._within_deadline(self._log_in)
        except Exception as error:
            raise Failure(f"cannot log in: Keystone {self._explain(error)}") from None

        def send() -> T:
            answer = self._adapter.request(path, method, json=body, headers=dict(HEADERS))
            if answer.status_code != 200:
                raise exceptions.HttpError(http_status=answer.status_code)
            return parse(answer.json())

        try:
            return self._within_deadline(send)
        except Exception as error:
            refused = isinstance(error, exceptions.HTTPClientError)
            message = f"{method} {path} failed: Placement {self._explain(error)}"
            raise (Failure if refused else Unconfirmed)(message) from None

    def _log_in(self) -> None:
        try:
            token = self._adapter.get_token()
        except exceptions.EndpointNotFound:
            # keystoneauth1 looks in the catalog for an `auth_url` that lacks its scheme.
            raise InvalidURL from None
        if not token:
            raise Malformed("it holds no token")
        if not (self._adapter.endpoint_override or self._adapter.get_endpoint()):
            raise exceptions.EndpointNotFound()

    def _within_deadline(self, work: Callable[[], T]) -> T:
        """Limits the whole of `work`. A socket's timeout starts again at each byte that arrives."""
        result: Future[T] = Future()

        def run() -> None:
            try:
                result.set_result(work())
            except Exception as error:
                result.set_exception(error)

        thread = threading.Thread(target=run, daemon=True)
        thread.start()
        thread.join(self._timeout)
        if not result.done():
            raise TimeoutError
        return result.result()

    def _explain(self, error: Exception) -> str:
        """Says what a service did, as the rest of a sentence that begins with its name."""
        for cause in causes(error):
            match cause:
                case Malformed():
                    return f"sent an answer that makes no sense: {cause}"
                case TimeoutError() | exceptions.ConnectTimeout():
                    return f"did not answer in {self._timeout:g} s"
                case exceptions.HttpError(http_status=status):
                    name = http.client.responses.get(status, "")
                    advice = f"; {ADVICE[status]}" if status in ADVICE else ""
                    return f"answered {status} {name}".rstrip() + advice
                case exceptions.CatalogException():
                    return "lists no Placement endpoint for the region and interface in nova.conf"
                case ssl.SSLCertVerificationError():
                    return f"has a TLS certificate that is not trusted: {cause.verify_message}"
                case ssl.SSLError():
                    return f"cannot be reached over TLS: {cause.reason or cause.strerror}"
                case http.client.RemoteDisconnected():
                    return "closed the connection without an answer"
                case OSError(errno=int(), strerror=str(reason)):
                    return f"cannot be reached: {reason}"
                case OSError() if re.match("Could not find .*TLS", str(cause)):
                    return f"cannot be reached over TLS: {cause}"
                case InvalidSchema() | InvalidURL() | MissingSchema():
                    return "has an address that is not a valid URL"
        return f"sent an answer that makes no sense ({type(error).__name__})"
