"""One generic netlink socket to nl80211: requests, dumps and events.

It is a plain socket, because pyroute2's runs an asyncio loop and drops the acknowledgement's
cookie. The kernel ties measurements and frame registrations to the socket that asked for them.
"""

import errno
import logging
import os
import select
import socket
import struct
import time
from collections.abc import Iterator
from typing import Any, NamedTuple, Self

from ftm_capture.backends.nl80211 import messages
from ftm_capture.backends.nl80211.constants import Command
from ftm_capture.backends.nl80211.messages import Attributes
from ftm_capture.radio import RadioError, RadioLostError

_ANSWER_TIMEOUT_S = 5.0
_NETLINK_GENERIC, _SOL_NETLINK, _ADD_MEMBERSHIP, _EXT_ACK = 16, 270, 1, 11
_CONTROL_FAMILY, _GET_FAMILY = 16, 3
_ERROR, _DONE = 2, 3
_REQUEST, _ACK, _DUMP = 0x1, 0x4, 0x300
_CAPPED, _ACK_TLVS = 0x100, 0x200
_HEADER = struct.Struct("=IHHII")
_MOST_DATAGRAMS_A_READ = 256  # So that a flood of frames cannot keep a caller from its other work.

_CHECK_OPTIONS = "Check the options against `ftm doctor`, and the channel against `iw phy`."
_CURES: dict[int, str] = {
    errno.EPERM: "Run as root, or with the capability CAP_NET_ADMIN.",
    errno.EOPNOTSUPP: "The card, its firmware or the interface's mode lacks it. Run `ftm doctor`.",
    errno.EINVAL: _CHECK_OPTIONS,
    errno.ERANGE: _CHECK_OPTIONS,
    errno.EBUSY: "Another program is using the card. Stop it, or try again.",
    errno.EALREADY: "Another program, such as hostapd or a second ftmd, holds it. Stop that one.",
    errno.ENODEV: "The interface is gone. `iw dev` lists those that exist.",
    errno.ENETDOWN: "Bring it up with `ip link set {interface} up`, and check `rfkill list`.",
    errno.ERFKILL: "Unblock it with `rfkill unblock wifi`, or with the machine's radio switch.",
    errno.EIO: "The firmware may have crashed; `dmesg` tells.",
}
_LOST = (errno.ENODEV, errno.ENETDOWN, errno.ERFKILL, errno.EIO)
_log = logging.getLogger(__name__)


class KernelError(RadioError):
    """The kernel refused a request. `detail` is its extended acknowledgement's text, if any."""

    def __init__(self, action: str, code: int, detail: str) -> None:
        super().__init__(_refusal(action, code, detail))
        self.code, self.detail = code, detail


class Notice(NamedTuple):
    """A message that the kernel sent unasked."""

    command: int
    attributes: Attributes


class Link:
    def __init__(self, *groups: str) -> None:
        """Connect, and join these multicast groups of nl80211."""
        self._socket = _open_socket()
        self._sequence = 0
        self._family = _CONTROL_FAMILY
        self._notices: list[Notice] = []
        try:
            self._join(groups)
        except BaseException:
            self.close()
            raise

    def request(self, action: str, command: Command, **attributes: Any) -> Attributes:
        """The attributes of the reply, with the COOKIE of the acknowledgement if it has one.

        `action` completes "cannot ..." in the error, and ends with the interface's name.
        """
        replies = self._exchange(action, messages.NL80211, _ACK, command, attributes)
        return {name: value for reply in replies for name, value in reply.items()}

    def dump(self, action: str, command: Command, **attributes: Any) -> list[Attributes]:
        return self._exchange(action, messages.NL80211, _DUMP, command, attributes)[:-1]

    def notices(self) -> list[Notice]:
        """What has come unasked since the last call. It does not wait."""
        for _ in range(_MOST_DATAGRAMS_A_READ):
            if not (datagram := self._receive()):
                break
            for _, _, sequence, message in _split(datagram):
                if sequence == 0:
                    self._note(message)
        notices, self._notices = self._notices, []
        return notices

    def close(self) -> None:
        self._socket.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _join(self, groups: tuple[str, ...]) -> None:
        wanted = {"FAMILY_NAME": "nl80211"}
        try:
            family = self._exchange("find nl80211", messages.CONTROL, _ACK, _GET_FAMILY, wanted)[0]
        except KernelError as error:
            if error.code != errno.ENOENT:
                raise
            raise RadioError(
                "this kernel has no nl80211, so no Wi-Fi driver is loaded. Run `ftm doctor`."
            ) from None
        self._family = family["FAMILY_ID"]
        for group in family.get("MCAST_GROUPS", []):
            if group["NAME"] in groups:
                self._socket.setsockopt(_SOL_NETLINK, _ADD_MEMBERSHIP, group["ID"])

    def _exchange(
        self, action: str, kind: Any, flags: int, command: int, attributes: Attributes
    ) -> list[Attributes]:
        """Each reply, and last the extended acknowledgement."""
        self._sequence = self._sequence % 0xFFFFFFFF + 1  # Never 0, which marks a notice.
        header = {"type": self._family, "flags": _REQUEST | flags}
        header["sequence_number"] = self._sequence
        try:
            self._socket.send(messages.encode(kind, header, command, attributes))
            replies = []
            for type_, reply_flags, message in self._answers(action):
                if type_ in (_ERROR, _DONE):
                    replies.append(_acknowledgement(action, type_, reply_flags, message))
                    break
                replies.append(messages.decode(kind, message))
        except (OSError, ValueError, struct.error) as error:
            raise RadioLostError(f"cannot {action}: {error}. Open the radio again.") from None
        return replies

    def _answers(self, action: str) -> Iterator[tuple[int, int, bytes]]:
        deadline = time.monotonic() + _ANSWER_TIMEOUT_S
        while True:
            datagram = self._receive()
            parts = _split(datagram)
            for _, _, sequence, message in parts:
                if sequence == 0:
                    self._note(message)
            for type_, flags, sequence, message in parts:
                if sequence == self._sequence:
                    yield type_, flags, message
                    # A dump has hundreds of parts, and the time to decode them is not the kernel's.
                    deadline = time.monotonic() + _ANSWER_TIMEOUT_S
            if time.monotonic() > deadline:
                raise RadioLostError(f"cannot {action}: the kernel does not answer. See `dmesg`.")
            if not datagram:
                _wait_for([self._socket], deadline - time.monotonic())

    def _receive(self) -> bytes:
        try:
            datagram = self._socket.recv(1 << 16, socket.MSG_DONTWAIT)
        except BlockingIOError:
            return b""
        except OSError as error:
            if error.errno != errno.ENOBUFS:
                raise RadioLostError(f"netlink failed: {error}. Open the radio again.") from None
            _log.warning("The kernel dropped radio events that were not read in time.")
            return b""
        if not datagram:
            raise RadioLostError("netlink was closed. Open the radio again.")
        return datagram

    def _note(self, message: bytes) -> None:
        command = int.from_bytes(message[_HEADER.size : _HEADER.size + 1])
        try:
            if command == Command.FRAME:
                attributes = messages.decode_frame(message)
            else:
                attributes = messages.decode(messages.NL80211, message)
        except ValueError as error:
            _log.debug("Ignored a %s", error)
        else:
            self._notices.append(Notice(command, attributes))


def wait(links: list[Link], timeout_s: float) -> None:
    """Return when a link has something to read, or after this long."""
    if not any(link._notices for link in links):
        _wait_for([link._socket for link in links], timeout_s)


def _wait_for(sockets: list[socket.socket], timeout_s: float) -> None:
    poller = select.poll()
    for each in sockets:
        poller.register(each, select.POLLIN)
    poller.poll(max(timeout_s, 0) * 1000)


def _open_socket() -> socket.socket:
    try:
        opened = socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, _NETLINK_GENERIC)
    except OSError as error:
        raise RadioError(
            f"cannot open a netlink socket: {error.strerror}. In a container or a systemd unit, "
            "allow the address family AF_NETLINK."
        ) from None
    opened.setsockopt(_SOL_NETLINK, _EXT_ACK, 1)
    opened.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1 << 20)
    opened.connect((0, 0))  # Once connected, it takes no message from another process.
    return opened


def _split(datagram: bytes) -> list[tuple[int, int, int, bytes]]:
    """The type, flags, sequence number and bytes of each whole message."""
    parts, at = [], 0
    while at + _HEADER.size <= len(datagram):
        length, type_, flags, sequence, _ = _HEADER.unpack_from(datagram, at)
        if not _HEADER.size <= length <= len(datagram) - at:
            break
        parts.append((type_, flags, sequence, datagram[at : at + length]))
        at += _aligned(length)
    return parts


def _aligned(length: int) -> int:
    return (length + 3) & ~3


def _acknowledgement(action: str, type_: int, flags: int, message: bytes) -> Attributes:
    """The attributes of a good acknowledgement or end of dump; a bad one raises its error."""
    (code,) = struct.unpack_from("=i", message, _HEADER.size)
    start = _HEADER.size + 4
    if type_ == _ERROR:  # The request is echoed: whole, or if capped its header alone.
        start += _HEADER.size if flags & _CAPPED else _HEADER.unpack_from(message, start)[0]
    tail = message[_aligned(start) :] if flags & _ACK_TLVS else b""
    header = _HEADER.pack(_HEADER.size + len(tail), type_, 0, 0, 0)
    extended = messages.decode(messages.EXTENDED_ACK, header + tail)
    if -code in _LOST:
        raise RadioLostError(_refusal(action, -code, extended.get("MSG", "")))
    if code < 0:
        raise KernelError(action, -code, extended.get("MSG", ""))
    return extended


def _refusal(action: str, code: int, detail: str) -> str:
    said = f'the kernel says "{detail}": ' if detail else ""
    cure = _CURES.get(code, "See the kernel's log with `dmesg`.")
    cure = cure.format(interface=action.rpartition(" ")[2])
    return f"cannot {action}: {said}{os.strerror(code)} (-{code}). {cure}"
