"""Pasqal's own cloud, directly or through OVH: the login, and a client that never retries.

The `pasqal_cloud` client has two nested retry loops, which can send one paid batch 30 times.
`SingleAttemptSession` stands between it and the network. Both loops catch only `Exception`, so the
session's signals derive from `BaseException` and pass through them.
"""

from __future__ import annotations

import copy
import json
import math
import os
import re
import sys
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import replace
from functools import partial
from typing import Any

import pulser
from pulser.backend import EmulationConfig
from pulser.backend.remote import JobParams, RemoteConnection

from pulser_tlsg.encoding.devices import (
    AnyDevice,
    Specifications,
    device_or_raise,
    listed_devices,
)
from pulser_tlsg.errors import InputError, RunError, checks_keywords, import_extra, one_of
from pulser_tlsg.hardware.clouds import (
    NOT_CONNECTED,
    Cloud,
    CloudBackend,
    RequestFailed,
    SendBatch,
    redact,
)

# Intercepting a batch relies on the client's private attributes. Another release might send it
# some other way, with retries and even in a dry run. Keep this in step with pyproject.toml.
_CLIENT_SERIES = "0.24"
_OVH_TOKEN_VARIABLE = "PULSER_ACCESS_TOKEN"  # OVH's notebooks set this variable, after "PASQAL_".
_BATCH_ID = r"^[0-9A-Za-z][0-9A-Za-z_-]{0,99}$"

LOGIN_SECONDS = 30.0
_TIMEOUT_SECONDS = 30.0
_MIN_TIMEOUT_SECONDS = 5.0


@checks_keywords
def live_device(name: str, *, connection: RemoteConnection | None = None) -> AnyDevice:
    """Return today's specification of a QPU, to pass to `encode` as its ``device``.

    Args:
        name: The device's name, such as ``"FRESNEL"``.
        connection: Any Pulser ``RemoteConnection``. By default one to Pasqal's cloud is made from
            the environment, and without credentials it gets the public specification.
    """
    return device_or_raise(live_devices(connection), name)


def live_devices(connection: RemoteConnection | None = None) -> Specifications:
    """Return today's specifications of all the devices that a connection offers."""
    cloud = open_cloud(connection, anonymous=True)
    if (devices := cloud.download_devices()) is None:
        raise InputError(
            f"{cloud.name} does not list its devices. Ask its provider for one's file."
        )
    return devices


def open_cloud(connection: RemoteConnection | None, *, anonymous: bool = False) -> Cloud:
    """Return the cloud behind a connection, which by default is made from the environment.

    With ``anonymous``, the default connection needs no credentials.
    """
    connection = _connect(anonymous=anonymous) if connection is None else connection
    if not isinstance(connection, RemoteConnection):
        raise InputError(
            f"connection is of type {type(connection).__name__}, but must be a Pulser "
            "RemoteConnection, such as pasqal_cloud.PasqalCloudConnection."
        )
    return PasqalCloud(connection) if leads_to_pasqal(connection) else Cloud(connection)


def leads_to_pasqal(connection: RemoteConnection | None) -> bool:
    """Return whether a connection is to Pasqal's own cloud, as the default, None, is."""
    # The class is looked up without an import: a user who has such a connection has imported it.
    pasqal_class = getattr(sys.modules.get("pasqal_cloud"), "PasqalCloudConnection", ())
    return connection is None or isinstance(connection, pasqal_class)


def has_credentials() -> bool:
    """Return whether the environment holds a token or a user name for Pasqal's cloud."""
    return bool(
        _pasqal_variable("TOKEN")
        or _pasqal_variable("USERNAME")
        or _pasqal_variable(_OVH_TOKEN_VARIABLE)
    )


def is_batch_id(name: object) -> bool:
    """Return whether a name has the form of a batch id on Pasqal's cloud."""
    return isinstance(name, str) and bool(re.fullmatch(_BATCH_ID, name))


def _import_client() -> Any:
    """Import `pasqal_cloud`, and refuse a release whose retries we cannot be sure to stop."""
    version = import_extra("pasqal_cloud._version", "cloud").__version__
    if not version.startswith(f"{_CLIENT_SERIES}."):
        raise InputError(
            f"pasqal-cloud {version} is installed, but only with {_CLIENT_SERIES} is it known that "
            f'no batch is sent twice. Run: pip install "pasqal-cloud=={_CLIENT_SERIES}.*"'
        )
    return import_extra("pasqal_cloud", "cloud")


def _connect(*, anonymous: bool = False) -> Any:
    """Log in from the environment, and return the `PasqalCloudConnection`.

    With ``anonymous``, missing credentials are not an error.
    """
    if not (anonymous or has_credentials()):
        raise InputError(
            "Pasqal's cloud needs credentials. Set PASQAL_PROJECT_ID, and either PASQAL_TOKEN or "
            "PASQAL_USERNAME and PASQAL_PASSWORD. In Python you may pass connection= instead."
        )
    client = _import_client()
    region = one_of("PASQAL_REGION", _pasqal_variable("REGION") or "fr", ["fr", "sa"])
    options, connection_class = _login_options(client, region), client.PasqalCloudConnection
    # OVH's notebooks set a token of their own, which is used if there is no other login.
    if not options and _pasqal_variable(_OVH_TOKEN_VARIABLE):
        connection_class = import_extra("pasqal_cloud.ovh", "cloud").OVHConnection
    options |= {"project_id": _pasqal_variable("PROJECT_ID"), "region": region}
    if url := _pasqal_variable("ENDPOINT").rstrip("/"):
        options["endpoints"] = client.endpoints.Endpoints(core=url, account=url)
    try:
        return _with_login_timeout(partial(connection_class, **options))
    except TimeoutError:
        reason = f"no reply came within {LOGIN_SECONDS:g} s"
    except client.authentication.TokenProviderError as error:
        reason = f"{redact(str(error))}. Check PASQAL_USERNAME and PASQAL_PASSWORD"
    except Exception as error:
        reason = type(error).__name__
    finally:
        options.clear()
    # Raising outside the handler keeps the client's frames, and the password, out of tracebacks.
    raise RunError(f"The login to Pasqal's cloud failed: {reason}.")


def _login_options(client: Any, region: str) -> dict[str, Any]:
    """Return the connection's arguments for a login by token or password, or {} for neither."""
    if _pasqal_variable("TOKEN"):

        class EnvironmentToken(client.authentication.TokenProvider):  # type: ignore[misc]
            def get_token(self) -> str:
                """Return the value of PASQAL_TOKEN at this moment."""
                return _pasqal_variable("TOKEN")

        return {"token_provider": EnvironmentToken()}
    if not _pasqal_variable("USERNAME"):
        return {}
    if not _pasqal_variable("PASSWORD"):
        raise InputError("PASQAL_USERNAME is set, but PASQAL_PASSWORD is not. Set both.")
    config = client.endpoints.TokenProviderConf.from_region(region)
    if url := _pasqal_variable("LOGIN_URL"):
        config = replace(config, token_endpoint=url)
    elif _pasqal_variable("ENDPOINT"):
        raise InputError(
            "PASQAL_ENDPOINT names another server, which must not be given a token from Pasqal's "
            "own. Set PASQAL_LOGIN_URL too, or use PASQAL_TOKEN."
        )
    return {
        "username": _pasqal_variable("USERNAME"),
        "password": _pasqal_variable("PASSWORD"),
        "auth_config": config,
    }


def _with_login_timeout(call: Callable[[], Any]) -> Any:
    """Return the result of a call that may log in, or raise `TimeoutError` if it takes too long.

    The client's login has no timeout of its own.
    """
    future: Future[Any] = Future()
    # Unlike an executor's thread, a daemon that hangs does not keep the process from ending.
    threading.Thread(target=_fulfil, args=(future, call), daemon=True).start()
    return future.result(timeout=LOGIN_SECONDS)


def _fulfil(future: Future[Any], call: Callable[[], Any]) -> None:
    """Make a call, and hand its result or its error to the future."""
    try:
        future.set_result(call())
    except BaseException as error:
        future.set_exception(error)


def _pasqal_variable(name: str) -> str:
    """Return the environment variable ``PASQAL_<name>``. Only a password keeps its spaces."""
    value = os.environ.get(f"PASQAL_{name}", "")
    return value if name == "PASSWORD" else value.strip()


class _InterceptedPost(BaseException):
    """A signal that carries a POST which the client has composed, but which was not sent."""

    def __init__(self, url: str, options: dict[str, Any]) -> None:
        """Keep the URL and the `requests` options of a POST that was held back, to send later."""
        self.url, self.options = url, options


class SingleAttemptSession:
    """A stand-in for the client's `requests.Session` that makes each request only once.

    The client uses only `request`. Timeouts are shortened to end near ``deadline``.
    """

    def __init__(self, session: Any) -> None:
        """Wrap a `requests.Session`, with no deadline and no tokens to mask as yet."""
        self.deadline = math.inf
        self._session = session
        self._tokens_to_mask: set[str] = set()

    def request(self, method: str, url: str, **options: Any) -> Any:
        """Make one attempt at a request. A POST is not sent, but raised as `_InterceptedPost`."""
        if method.upper() == "POST":
            raise _InterceptedPost(url, options)
        return self._send_once(method, url, options)

    def send_post(self, post: _InterceptedPost) -> Any:
        """Send an intercepted POST once, without following a redirect, which would repeat it."""
        return self._send_once("POST", post.url, post.options | {"allow_redirects": False})

    def redact(self, text: str) -> str:
        """Return a server's message with every token that this session has sent masked."""
        return redact(text, self._tokens_to_mask)

    def _send_once(self, method: str, url: str, options: dict[str, Any]) -> Any:
        """Send a request with a timeout, and return its reply or raise `RequestFailed`."""
        timeout = min(_TIMEOUT_SECONDS, max(self.deadline - time.monotonic(), _MIN_TIMEOUT_SECONDS))
        if options.get("auth"):
            options = options | {"auth": partial(_with_token, options["auth"])}
        try:
            reply = self._session.request(method, url, **options | {"timeout": timeout})
        except Exception as error:
            if _never_connected(error):
                raise RequestFailed("the server cannot be reached", NOT_CONNECTED) from None
            # Only the error's type is shown, since its text may quote a header or a signed link.
            raise RequestFailed(f"no reply came ({type(error).__name__})") from None
        self._tokens_to_mask.add(
            reply.request.headers.get("Authorization", "").removeprefix("Bearer ")
        )
        if reply.status_code >= 300:
            reason = f"the server replied {reply.status_code}"
            if message := self.redact(_error_message(reply)):
                reason += f" ({message})"
            raise RequestFailed(reason, reply.status_code)
        return reply


def _with_token(authenticator: Any, request: Any) -> Any:
    """Return the request with its token. An expired token is renewed before anything is sent."""
    try:
        return _with_login_timeout(partial(authenticator, request))
    except Exception as error:
        raise RequestFailed(f"the login failed ({type(error).__name__})", NOT_CONNECTED) from None


def _never_connected(error: Exception) -> bool:
    """Return whether a request failed before its first byte, as on a machine that is offline."""
    from urllib3.exceptions import ConnectTimeoutError

    # `requests` wraps an error of urllib3, whose ``reason`` is the cause.
    wrapped = error.args[0] if error.args else None
    # A refused connection and an unknown host name raise subclasses of this error too.
    return isinstance(getattr(wrapped, "reason", None), ConnectTimeoutError)


def _error_message(reply: Any) -> str:
    """Return the message and the details of an error reply, or "" if it is not a JSON object."""
    try:
        content = reply.json()
    except ValueError:
        return ""
    if not isinstance(content, dict):
        return ""
    details = content.get("data")
    if isinstance(details, dict):
        details = details.get("description", details)
    return ": ".join(str(part) for part in (content.get("message"), details) if part)


class PasqalCloud(Cloud):
    """Pasqal's own cloud, where each request is made once and batches can be found and stopped.

    It works on a copy of the connection, so that the user's own is left unchanged.
    """

    never_repeats_requests = True

    def __init__(self, connection: Any) -> None:
        """Copy the connection, its client and that one's HTTP client, to forbid their retries.

        The client's URLs tell whether it goes through OVH, and whether it can cancel and search.
        """
        super().__init__(copy.copy(connection))
        self._pasqal_cloud = _import_client()
        self._client = self._connection.cloud_client = copy.copy(connection.cloud_client)
        self._http_client = self._client._client = copy.copy(self._client._client)
        self._session = self._http_client.session = SingleAttemptSession(self._http_client.session)
        urls = self._http_client._get_api_urls()
        self.name = "ovh" if "/ovh/" in urls["send_batch"] else "pasqal"
        self.can_cancel, self.can_search = "cancel_batch" in urls, "get_batches" in urls

    def download_devices(self) -> Specifications:
        """Download today's device specifications."""
        listing = self._make_request(
            "get the device specifications", self._client.get_device_specs_dict
        )
        if not (devices := listed_devices(listing)):
            raise RunError("Pasqal's cloud offers no device.")
        return devices

    def prepare_batch(
        self,
        backend: CloudBackend,
        sequence: pulser.Sequence[Any],
        jobs: list[JobParams],
        config: EmulationConfig[Any] | None,
        tag: str | None,
    ) -> SendBatch:
        """Check a batch without sending it, and return the function that sends it exactly once.

        Pulser's remote backend is run until it would POST. The session raises that request instead,
        and the function sends it. The ``tag`` labels the batch, so that a search can find it.
        """
        try:
            # Reading this property raises if no project is set.
            _ = self._http_client.project_id
        except ValueError:
            raise InputError(
                "No project is named. Set PASQAL_PROJECT_ID, or the connection's project_id."
            ) from None
        if self._http_client.authenticator is None:
            raise InputError("The connection has no credentials, and a batch needs them.")
        # Pulser's backends pass no tags on, and would download the specifications again.
        self._client.create_batch = partial(self._client.create_batch, tags=tag and [tag])
        self._connection.fetch_available_devices = lambda: {sequence.device.name: sequence.device}
        try:
            backend.pulser_backend(sequence, self._connection, config).run(jobs)
        except _InterceptedPost as post:
            return partial(self._make_request, "send the batch", partial(self._send_post, post))
        except (ValueError, TypeError) as error:
            raise InputError(f"The {backend.name} backend refuses the batch: {error}") from error
        # No POST was intercepted, so the client may have sent the batch by another way.
        raise RunError("The batch may have been sent. Look for it before you try again.")

    def _send_post(self, post: _InterceptedPost) -> str:
        """Send the intercepted POST of a batch, and return the id in the reply."""
        batch_id: str = self._session.send_post(post).json()["data"]["id"]
        if not is_batch_id(batch_id):
            raise ValueError("not a batch id")
        return batch_id

    def _query_batch(self, batch_id: str, *, with_sequence: bool) -> Any:
        """Return the `Batch` of Pasqal's client with its jobs, and with its sequence if asked."""
        batch = self._client.get_batch(batch_id)
        # The client downloads these on first use, which must happen while errors are handled.
        _ = batch.ordered_jobs
        if with_sequence:
            _ = batch.sequence_builder
        return batch

    def download_result(self, job: Any) -> dict[str, Any] | None:
        """Download a job's result as plain JSON, or return None if it has no counts yet."""
        result = self._make_request(
            f"download the counts of batch {job.batch_id}", lambda: job.full_result
        )
        parts = {name: part for name, part in (result or {}).items() if part is not None}
        if not (parts.get("counter") or parts.get("serialised_results")):
            return None
        # A NaN beside the counts would make the whole job file unreadable.
        return dict(json.loads(json.dumps(parts), parse_constant=str))

    def find_batches_by_tag(self, tag: str) -> list[str]:
        """Search the project for batches with this tag, and return their ids."""
        return self._make_request("search for the batch", partial(self._query_tag, tag))

    def _query_tag(self, tag: str) -> list[str]:
        """Ask Pasqal's cloud for the batches with a tag, and return their ids."""
        found = self._client.get_batches(self._pasqal_cloud.utils.filters.BatchFilters(tag=tag))
        return [batch.id for batch in found.results if tag in (batch.tags or ())]

    def cancel(self, batch_id: str) -> str:
        """Ask for a batch to be stopped, and return its new status."""
        stop = partial(self._client.cancel_batch, batch_id)
        return str(self._make_request(f"cancel batch {batch_id}", stop).status)

    def set_deadline(self, deadline: float) -> None:
        """Shorten the timeouts of later requests to end near this `time.monotonic`."""
        self._session.deadline = deadline

    def redact(self, text: str) -> str:
        """Return a server's message with the login and every used token masked."""
        return self._session.redact(text)

    def _describe_error(self, error: BaseException) -> str:
        """Describe an unexpected error by its type alone, since its text may hold credentials."""
        return f"its reply was not understood ({type(error).__name__})"
