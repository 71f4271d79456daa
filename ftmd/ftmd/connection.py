"""A blocking HTTP client for the hub. It follows no redirect and uses no proxy."""

import contextlib
import http.client
import ssl
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import BinaryIO, Self, TypeVar
from urllib.parse import SplitResult, urlsplit

import msgspec

from ftm_engine.errors import FtmError, InputError
from ftmd.messages import DEFAULT_PORT, Problem

T = TypeVar("T")

_ANSWER_BYTES = 64 << 20
_PROBLEM_BYTES = 4096


class HubError(FtmError):
    """The hub refused a request with `status`, or, if that is None, gave no usable answer."""

    def __init__(self, message: str, status: int | None = None, retry_after_s: float = 0) -> None:
        super().__init__(message)
        self.status, self.retry_after_s = status, retry_after_s


class Connection:
    """Connects when first used, and again after any failure. For one thread at a time."""

    def __init__(
        self, url: str, token: str | None = None, ca_file: Path | None = None, timeout_s: float = 10
    ) -> None:
        parts = _checked(url)
        self.url = url.rstrip("/")
        self._prefix = parts.path.rstrip("/")
        self._headers = {"Authorization": f"Bearer {token}"} if token else {}
        self._http: http.client.HTTPConnection
        if parts.scheme == "https":
            self._http = http.client.HTTPSConnection(
                parts.netloc, timeout=timeout_s, context=_verifying(ca_file)
            )
        elif ca_file:
            raise FtmError(f"a CA file is set, but {url} does not use TLS. Write https://.")
        else:
            self._http = http.client.HTTPConnection(parts.netloc, timeout=timeout_s)

    def get(self, path: str, kind: type[T]) -> T:
        return self.decode(self.request("GET", path), kind)

    def post(self, path: str, message: object, kind: type[T]) -> T:
        return self.decode(self.request("POST", path, msgspec.json.encode(message)), kind)

    def request(
        self,
        method: str,
        path: str,
        body: bytes | None = None,
        content_type: str = "application/json",
        headers: Mapping[str, str] | None = None,
    ) -> bytes:
        described = {} if body is None else {"Content-Type": content_type}
        with self._failing_clearly():
            response = self._exchange(method, path, body, {**described, **(headers or {})})
            data = response.read(_ANSWER_BYTES)
            if response.length or response.read(1):
                raise http.client.HTTPException("its answer was cut short, or is too long")
            return data

    def download(self, path: str, output: BinaryIO) -> None:
        """Copy an answer of any length."""
        for block in self._blocks(path):
            output.write(block)

    def decode(self, data: bytes, kind: type[T]) -> T:
        try:
            return msgspec.json.decode(data, type=kind)
        except (ValueError, RecursionError) as error:
            cure = "Check the address, and that both ends run the same ftmstack."
            raise HubError(f"{self.url} does not answer as a hub does: {error}. {cure}") from None

    def close(self) -> None:
        self._http.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _blocks(self, path: str) -> Iterator[bytes]:
        with self._failing_clearly():
            response = self._exchange("GET", path, None, {})
            while block := response.read(1 << 16):
                yield block
            if response.length:
                raise http.client.HTTPException("its answer was cut short")

    def _exchange(
        self, method: str, path: str, body: bytes | None, headers: Mapping[str, str]
    ) -> http.client.HTTPResponse:
        reused = self._http.sock is not None
        try:
            self._http.request(method, self._prefix + path, body, {**self._headers, **headers})
            response = self._http.getresponse()
        except (ConnectionError, ssl.SSLEOFError):
            if not reused:
                raise
            self.close()  # The hub had closed the connection while it lay idle.
            return self._exchange(method, path, body, headers)
        if response.status >= 300:
            raise self._refusal(response)
        return response

    def _refusal(self, response: http.client.HTTPResponse) -> HubError:
        try:
            problem = msgspec.json.decode(response.read(_PROBLEM_BYTES), type=Problem)
        except (ValueError, RecursionError):
            problem = Problem(f"it answered with status {response.status}", "Check the address.")
        wait = response.getheader("Retry-After", "")[:6]
        message = f"the hub at {self.url} refused: {problem.cause}. {problem.cure}".rstrip()
        return HubError(message, response.status, int(wait) if wait.isdecimal() else 0)

    @contextlib.contextmanager
    def _failing_clearly(self) -> Iterator[None]:
        try:
            yield
        except BaseException as error:
            self.close()
            if isinstance(error, OSError | http.client.HTTPException):
                raise HubError(f"cannot reach the hub at {self.url}: {_explain(error)}") from error
            raise


def _explain(error: Exception) -> str:
    if isinstance(error, ssl.SSLCertVerificationError):
        cure = "Give the CA file that signed it, and use a name that it lists."
        return f"its certificate is not trusted ({error.verify_message.rstrip('.')}). {cure}"
    if isinstance(error, ssl.SSLError | http.client.BadStatusLine | ConnectionResetError):
        return "the connection broke. If that lasts, check for http:// against https://."
    cause = getattr(error, "strerror", None) or error
    return f"{cause}. Check that `ftmd hub` runs there, and its --host."


def _checked(url: str) -> SplitResult:
    with contextlib.suppress(ValueError):
        parts = urlsplit(url)
        plain = url.isascii() and url.isprintable() and not set(url) & set(" @?#")
        if plain and parts.scheme in ("http", "https") and parts.port != 0 and parts.hostname:
            parts.hostname.encode("idna")
            return parts
    # The address is not quoted, since it may hold a token.
    raise FtmError(
        f"the hub's address must look like http://host:{DEFAULT_PORT} or "
        f"https://host:{DEFAULT_PORT}, with no user, password or query."
    )


def _verifying(ca_file: Path | None) -> ssl.SSLContext:
    try:
        return ssl.create_default_context(cafile=ca_file)
    except OSError as error:
        cause = "it holds no certificate" if isinstance(error, ssl.SSLError) else error.strerror
        cure = "Give the hub's CA certificate as a PEM file."
        raise InputError(ca_file or "the system's CA store", str(cause), cure) from None
