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
    listed_devices,
    offered,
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
_OVH_TOKEN = "PULSER_ACCESS_TOKEN"  # OVH's notebooks set this variable, after "PASQAL_".
_BATCH_ID = r"^[0-9A-Za-z][0-9A-Za-z_-]{0,99}$"

# Timeouts, in seconds.
LOGIN_SECONDS = 30.0
_TIMEOUT = 30.0
_LEAST_TIMEOUT = 5.0


@checks_keywords
def live_device(name: str, *, connection: RemoteConnection | None = None) -> AnyDevice:
    """Return today's specification of a QPU, to pass to `encode` as its ``device``.

    Args:
        name: The device's name, such as ``"FRESNEL"``.
        connection: Any Pulser ``RemoteConnection``. By default one to Pasqal's cloud is made from
            the environment, and without credentials it gets the public specification.
    """
    return offered(live_devices(connection), name)


def live_devices(connection: RemoteConnection | None = None) -> Specifications:
    """Return today's specifications of all the devices that a connection offers."""
    cloud = open_cloud(connection, anonymous=True)
    if (devices := cloud.devices()) is None:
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
    return bool(_environment("TOKEN") or _environment("USERNAME") or _environment(_OVH_TOKEN))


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
    region = one_of("PASQAL_REGION", _environment("REGION") or "fr", ["fr", "sa"])
    options, connection_class = _login_options(client, region), client.PasqalCloudConnection
    # OVH's notebooks set a token of their own, which is used if there is no other login.
    if not options and _environment(_OVH_TOKEN):
        connection_class = import_extra("pasqal_cloud.ovh", "cloud").OVHConnection
    options |= {"project_id": _environment("PROJECT_ID"), "region": region}
    if url := _environment("ENDPOINT").rstrip("/"):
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
    if _environment("TOKEN"):

        class EnvironmentToken(client.authentication.TokenProvider):  # type: ignore[misc]
            def get_token(self) -> str:
                """Return the token that the environment holds at this moment."""
                return _environment("TOKEN")

        return {"token_provider": EnvironmentToken()}
    if not _environment("USERNAME"):
        return {}
    if not _environment("PASSWORD"):
        raise InputError("PASQAL_USERNAME is set, but PASQAL_PASSWORD is not. Set both.")
    config = client.endpoints.TokenProviderConf.from_region(region)
    if url := _environment("LOGIN_URL"):
        config = replace(config, token_endpoint=url)
    elif _environment("ENDPOINT"):
        raise InputError(
            "PASQAL_ENDPOINT names another server, which must not be given a token from Pasqal's "
            "own. Set PASQAL_LOGIN_URL too, or use PASQAL_TOKEN."
        )
    return {
        "username": _environment("USERNAME"),
        "password": _environment("PASSWORD"),
        "auth_config": config,
    }


def _with_login_timeout(step: Callable[[], Any]) -> Any:
    """Return the result of a call that may log in, or raise `TimeoutError` if it takes too long.

    The client's login has no timeout of its own.
    """
    outcome: Future[Any] = Future()

    def attempt() -> None:
        """Make the call in this thread, and hand its result or its error to the future."""
        try:
            outcome.set_result(step())
        except BaseException as error:
            outcome.set_exception(error)

    # Unlike an executor's thread, a daemon that hangs does not keep the process from ending.
    threading.Thread(target=attempt, daemon=True).start()
    return outcome.result(LOGIN_SECONDS)


def _environment(name: str) -> str:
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
        self._tokens: set[str] = set()

    def request(self, method: str, url: str, **options: Any) -> Any:
        """Make one attempt at a request. A POST is not sent, but raised as `_InterceptedPost`."""
        if method.upper() == "POST":
            raise _InterceptedPost(url, options)
        return self._attempt(method, url, options)

    def send_post(self, post: _InterceptedPost) -> Any:
        """Send an intercepted POST once, without following a redirect, which would repeat it."""
        return self._attempt("POST", post.url, post.options | {"allow_redirects": False})

    def redact(self, text: str) -> str:
        """Return a server's message with every token that this session has sent masked."""
        return redact(text, self._tokens)

    def _attempt(self, method: str, url: str, options: dict[str, Any]) -> Any:
        """Send a request with a timeout, and return its reply or raise `RequestFailed`."""
        timeout = min(_TIMEOUT, max(self.deadline - time.monotonic(), _LEAST_TIMEOUT))
        if options.get("auth"):
            options = options | {"auth": partial(_authorized, options["auth"])}
        try:
            reply = self._session.request(method, url, **options | {"timeout": timeout})
        except Exception as error:
            if _never_connected(error):
                raise RequestFailed("the server cannot be reached", NOT_CONNECTED) from None
            # Only the error's type is shown, since its text may quote a header or a signed link.
            raise RequestFailed(f"no reply came ({type(error).__name__})") from None
        self._tokens.add(reply.request.headers.get("Authorization", "").removeprefix("Bearer "))
        if reply.status_code >= 300:
            reason = f"the server replied {reply.status_code}"
            if message := self.redact(_error_message(reply)):
                reason += f" ({message})"
            raise RequestFailed(reason, reply.status_code)
        return reply


def _authorized(authenticator: Any, request: Any) -> Any:
    """Return the request with its token. An expired token is renewed before anything is sent."""
    try:
        return _with_login_timeout(partial(authenticator, request))
    except Exception as error:
        raise RequestFailed(f"the login failed ({type(error).__name__})", NOT_CONNECTED) from None


def _never_connected(error: Exception) -> bool:
    """Return whether a request failed before its first byte, as on a machine that is offline."""
    from urllib3.exceptions import ConnectTimeoutError

    # The errors of a refused connection and of an unknown host name are its subclasses.
    return isinstance(getattr(next(iter(error.args), None), "reason", None), ConnectTimeoutError)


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

    controls_requests = True

    def __init__(self, connection: Any) -> None:
        """Copy the connection down to its HTTP session, and make that session try only once.

        The client's URLs tell whether it goes through OVH, and whether it can cancel and search.
        """
        super().__init__(copy.copy(connection))
        self._package = _import_client()
        self._client = self._connection.cloud_client = copy.copy(connection.cloud_client)
        self._http = self._client._client = copy.copy(self._client._client)
        self._session = self._http.session = SingleAttemptSession(self._http.session)
        routes = self._http._get_api_urls()
        self.name = "ovh" if "/ovh/" in routes["send_batch"] else "pasqal"
        self.can_cancel, self.can_search = "cancel_batch" in routes, "get_batches" in routes

    def devices(self) -> Specifications:
        """Download today's device specifications."""
        listing = self._request("get the device specifications", self._client.get_device_specs_dict)
        if not (devices := listed_devices(listing)):
            raise RunError("Pasqal's cloud offers no device.")
        return devices

    def compose(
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
            _ = self._http.project_id
        except ValueError:
            raise InputError(
                "No project is named. Set PASQAL_PROJECT_ID, or the connection's project_id."
            ) from None
        if self._http.authenticator is None:
            raise InputError("The connection has no credentials, and a batch needs them.")
        # Pulser's backends pass no tags on, and would download the specifications again.
        self._client.create_batch = partial(self._client.create_batch, tags=tag and [tag])
        self._connection.fetch_available_devices = lambda: {sequence.device.name: sequence.device}
        try:
            backend.pulser_backend(sequence, self._connection, config).run(jobs)
        except _InterceptedPost as post:
            return partial(self._request, "send the batch", partial(self._send_post, post))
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

    def batch(self, batch_id: str, *, with_sequence: bool = False) -> Any:
        """Return the client's `Batch`, with the parts that it loads lazily already downloaded."""

        def download() -> Any:
            """Download the batch with its jobs, and with its sequence if that was asked for."""
            batch = self._client.get_batch(batch_id)
            # Reading these attributes downloads them, which must happen inside `_request`.
            _ = batch.ordered_jobs
            if with_sequence:
                _ = batch.sequence_builder
            return batch

        return self._request(f"get batch {batch_id}", download)

    def result(self, job: Any) -> dict[str, Any] | None:
        """Download a job's result as plain JSON, or return None if it has no counts yet."""
        result = self._request(
            f"download the counts of batch {job.batch_id}", lambda: job.full_result
        )
        parts = {name: part for name, part in (result or {}).items() if part is not None}
        if not (parts.get("counter") or parts.get("serialised_results")):
            return None
        # A NaN beside the counts would make the whole job file unreadable.
        return dict(json.loads(json.dumps(parts), parse_constant=str))

    def tagged(self, tag: str) -> list[str]:
        """Search the project for batches with this tag, and return their ids."""

        def search() -> list[str]:
            """Ask the cloud for the batches with the tag, and return their ids."""
            found = self._client.get_batches(self._package.utils.filters.BatchFilters(tag=tag))
            return [batch.id for batch in found.results if tag in (batch.tags or ())]

        return self._request("search for the batch", search)

    def cancel(self, batch_id: str) -> str:
        """Ask for a batch to be stopped, and return its new status."""
        stop = partial(self._client.cancel_batch, batch_id)
        return str(self._request(f"cancel batch {batch_id}", stop).status)

    def finish_by(self, deadline: float) -> None:
        """Shorten the timeouts of later requests to end near this `time.monotonic`."""
        self._session.deadline = deadline

    def redact(self, text: str) -> str:
        """Return a server's message with the login and every used token masked."""
        return self._session.redact(text)

    def _reason(self, error: BaseException) -> str:
        """Describe an unexpected error by its type alone, since its text may hold credentials."""
        return f"its reply was not understood ({type(error).__name__})"
