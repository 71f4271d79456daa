"""Connecting to the NATS servers, and putting their failures into words."""

import asyncio
import contextlib
import logging
import ssl
import time
from collections.abc import AsyncIterator
from pathlib import Path

import nats.errors
from nats.aio.client import Client
from nats.js.errors import APIError, NoStreamResponseError

from ftm_engine.errors import FtmError, InputError, quoted
from ftm_engine.formats.text import read_text
from ftmd.cluster.config import Access

TROUBLE = (nats.errors.Error, TimeoutError, ConnectionError)
"""What a request may raise. It may have taken effect all the same."""
RETRY_S = 0.25

_NOT_CLUSTERED, _STORE_FAILED = 10074, 10077
_PASSWORD_BYTES = 4096
_COMPLAINT_S = 30.0
_log = logging.getLogger(__name__)
# The client's way of starting TLS makes asyncio warn, needlessly, at the end of each connection.
logging.getLogger("asyncio").addFilter(lambda record: "eof_received()" not in str(record.msg))


class ClusterError(FtmError):
    """Trying again will not help."""


class Link:
    """One connection, which moves to another server when its own is lost."""

    def __init__(self, client: Client, access: Access, errors: list[Exception]) -> None:
        """`errors` are the newest since it last connected."""
        self.client, self.js, self.replicas = client, client.jetstream(), access.replicas
        self._access, self._errors = access, errors
        self._complained_s: dict[str, float] = {}

    def check(self) -> None:
        refusals = [error for error in self._errors if _is_unauthorised(error)]
        if len(refusals) > 1 and len(self._errors) > 2 * len(self._access.servers):
            raise ClusterError(_refusal(self._access, refusals))
        if self.client.is_closed:
            cause = f"the NATS server ended the connection: {_bare(self.client.last_error)}"
            raise ClusterError(f"{cause}. Check the user and password, and start again.")

    def complain(self, error: Exception) -> None:
        """Log a failure that will be retried, but not each time."""
        cause, now_s = explained(error), time.monotonic()
        if now_s - self._complained_s.get(cause, -_COMPLAINT_S) >= _COMPLAINT_S:
            self._complained_s[cause] = now_s
            _log.warning("Waiting for the cluster: %s.", cause)

    async def pause_after(self, error: Exception) -> None:
        self.check()
        if isinstance(error, APIError) and error.err_code == _NOT_CLUSTERED:
            raise ClusterError("the NATS server is in no cluster. Set replicas = 1 in [cluster].")
        self.complain(error)
        await asyncio.sleep(RETRY_S)


def is_full(error: Exception) -> bool:
    return isinstance(error, APIError) and error.err_code == _STORE_FAILED


def explained(error: Exception) -> str:
    if isinstance(error, APIError) and error.description:
        return f"a stream is full ({error.description})" if is_full(error) else error.description
    if isinstance(error, APIError | NoStreamResponseError | TimeoutError):
        return "JetStream does not answer. It must be enabled, and most of its servers running"
    if isinstance(error, nats.errors.OutboundBufferLimitError):
        return "no server is connected"
    return _bare(error)


@contextlib.asynccontextmanager
async def connected(access: Access, name: str) -> AsyncIterator[Link]:
    """It tries each server twice at first, and later on for ever."""
    client, errors = Client(), list[Exception]()

    async def note(error: Exception) -> None:
        errors[:] = [*errors[-2 * len(access.servers) :], error]
        if "permissions violation" in str(error):
            _log.error("The NATS user lacks a right: %s.", _bare(error))

    async def moved() -> None:
        errors.clear()
        _log.info("Connected again, to %s.", client.connected_url and client.connected_url.netloc)

    try:
        await client.connect(
            list(access.servers),
            name=name,
            user=access.user,
            password=_password(access.password_file) if access.password_file else None,
            tls=_tls(access),
            error_cb=note,
            reconnected_cb=moved,
            connect_timeout=5,
            max_reconnect_attempts=1,
            reconnect_time_wait=1,
            ping_interval=3,
            pending_size=0,  # A request fails while no server is connected, and is not queued.
        )
    except TROUBLE as error:
        raise ClusterError(_refusal(access, errors or [error])) from None
    errors.clear()
    client.options["max_reconnect_attempts"] = -1
    try:
        yield Link(client, access, errors)
    finally:
        with contextlib.suppress(*TROUBLE, OSError):
            await asyncio.wait_for(client.close(), 2)


def _refusal(access: Access, errors: list[Exception]) -> str:
    servers = ", ".join(access.servers)
    for error in errors:
        if _is_unauthorised(error):
            if access.user is None:
                return f"{servers} asks for a password. Set user and password_file in [cluster]."
            cause = f"{servers} refuses the user {quoted(access.user)} or its password"
            return f"{cause}. Compare {access.password_file} with the server's configuration."
        if isinstance(error, ssl.SSLError | nats.errors.SecureConnWantedError):
            cause = getattr(error, "verify_message", None) or _bare(error)
            return f"no TLS with {servers}: {cause.rstrip('.')}. Check tls_ca and the server's tls."
    cure = "Start nats-server there, or mend [cluster]: servers, and tls_cert if it asks for one."
    return f"cannot connect to {servers}: {_bare(errors[-1])}. {cure}"


def _is_unauthorised(error: Exception) -> bool:
    return "authorization violation" in str(error).lower()


def _bare(error: Exception | None) -> str:
    return str(error or "").removeprefix("nats: ") or "no answer"


def _password(path: Path) -> str:
    password = read_text(path, _PASSWORD_BYTES).strip()
    if not password or not password.isprintable():
        raise InputError(path, "this is not one line of text", "Put only the password in it.")
    if path.stat().st_mode & 0o004:
        _log.warning("Every user of this host can read a password. Run: chmod o-r %s", path)
    return password


def _tls(access: Access) -> ssl.SSLContext | None:
    if not (path := access.tls_ca or access.tls_cert):
        return None  # With tls://, the client trusts the system's authorities.
    try:
        context = ssl.create_default_context(cafile=access.tls_ca)
        if path := access.tls_cert:
            context.load_cert_chain(path, access.tls_key, password="")  # Never prompts.
    except OSError as error:
        reason = "it is not PEM, or not its key" if isinstance(error, ssl.SSLError) else None
        cause = f"cannot use this certificate: {reason or error.strerror}"
        raise InputError(path or "", cause, "Give PEM files, a key without a passphrase.") from None
    return context
