"""What every route uses: bounded request bodies, JSON answers, and refusals."""

import asyncio
import math
import zlib
from typing import TypeVar

import msgspec
from aiohttp import web

from ftmd.messages import Problem

T = TypeVar("T")

JSON_BYTES = 2 << 20
_BODY_TIMEOUT_S = 60.0
_IMAGE_TYPES = {b"\x89PNG": "png", b"\xff\xd8\xff": "jpeg", b"GIF8": "gif", b"BM": "bmp"}


class Refusal(Exception):
    """Raised in a route, this becomes an error with a `Problem` as its body."""

    def __init__(self, status: int, cause: str, cure: str = "", retry_after_s: float = 0) -> None:
        super().__init__(cause)
        self.status, self.problem, self.retry_after_s = status, Problem(cause, cure), retry_after_s

    def response(self) -> web.Response:
        texts = (t.encode(errors="replace").decode() for t in msgspec.structs.astuple(self.problem))
        response = answer(Problem(*texts), self.status)
        if self.retry_after_s:
            response.headers["Retry-After"] = str(math.ceil(self.retry_after_s))
        if self.status == 401:
            response.headers["WWW-Authenticate"] = "Bearer"
        return response


def answer(message: object, status: int = 200) -> web.Response:
    body = msgspec.json.encode(message)
    return web.Response(body=body, status=status, content_type="application/json")


async def read_json(request: web.Request, kind: type[T], limit_bytes: int = JSON_BYTES) -> T:
    require_type(request, "application/json")
    body = await read_body(request, limit_bytes)
    try:
        return msgspec.json.decode(body, type=kind)
    except (ValueError, RecursionError) as error:
        cause = f"the request is not valid: {str(error)[:200]}"
        raise Refusal(400, cause, "Compare it with the hub's manual.") from None


def read_query(request: web.Request, kind: type[T]) -> T:
    try:
        return msgspec.convert(dict(request.query), kind, strict=False)
    except ValueError as error:
        cause = f"the query is not valid: {str(error)[:200]}"
        raise Refusal(400, cause, "Compare it with the hub's manual.") from None


def require_type(request: web.Request, content_type: str) -> None:
    if request.content_type != content_type:
        raise Refusal(415, "the body has the wrong type", f"Send Content-Type: {content_type}.")


async def read_body(request: web.Request, limit_bytes: int) -> bytes:
    """The body, unpacked if it is gzipped. The limit holds both before and after."""
    encoding = request.headers.get("Content-Encoding", "identity").lower()
    if encoding not in ("identity", "gzip"):
        raise Refusal(415, "the body's encoding is not known", "Send it plain, or with gzip.")
    _within(request.content_length or 0, limit_bytes)
    body = bytearray()
    try:
        async with asyncio.timeout(_BODY_TIMEOUT_S):
            async for block in request.content.iter_any():
                body += block
                _within(len(body), limit_bytes)
    except TimeoutError:
        raise Refusal(408, "the body took too long to arrive", "Send it again.") from None
    except (ConnectionError, web.RequestPayloadError):
        raise Refusal(400, "the body was cut short", "Send it again.") from None
    return _gunzipped(bytes(body), limit_bytes) if encoding == "gzip" else bytes(body)


def image_type(data: bytes) -> str | None:
    """The subtype of a picture that browsers show and that cannot hold a script."""
    if data[:4] + data[8:12] == b"RIFFWEBP":
        return "webp"
    return next((kind for magic, kind in _IMAGE_TYPES.items() if data.startswith(magic)), None)


def _gunzipped(body: bytes, limit_bytes: int) -> bytes:
    unpacker = zlib.decompressobj(wbits=31)
    try:
        data = unpacker.decompress(body, limit_bytes + 1)
    except zlib.error:
        data = b""
    _within(len(data), limit_bytes)
    if not unpacker.eof or unpacker.unused_data:
        raise Refusal(400, "the body is not one whole gzip stream", "Send it again.")
    return data


def _within(size_bytes: int, limit_bytes: int) -> None:
    if size_bytes > limit_bytes:
        raise Refusal(413, f"the body is over {limit_bytes} bytes", "Send less at a time.")
