"""The channel between cdcmr's processes outside MPI: pickled messages over a Unix socket or the pipes of ssh.

Over a socket, open files and sockets in a message are passed as descriptors.
"""

import copyreg
import errno
import io
import os
import pickle
import select
import socket
import struct
import time
from array import array
from collections import deque
from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import Any, NamedTuple, Protocol, TypeVar

from cdcmr.utils.timeouts import PING_INTERVAL_SECONDS, IdleTimer

_HEADER = struct.Struct("<4sQ")  # the magic bytes, and the length of the pickle, which is 0 for a ping
_MAGIC = b"cdcm"
_COPIED_BYTES = 1 << 16  # of a pickle, so that they are sent in one call with its header
_NO_SIGPIPE = getattr(socket, "MSG_NOSIGNAL", 0)  # a job may have restored that signal's default, which is to terminate
# macOS and the BSDs report a full socket buffer as EMSGSIZE if a message has descriptors, and low memory as ENOBUFS.
_SIZE_ERRORS = (errno.EMSGSIZE, errno.ENOBUFS)
_TRANSIENT_ERRORS = (errno.EAGAIN, errno.ETOOMANYREFS, *_SIZE_ERRORS)  # Linux limits a user's descriptors in flight
MAX_DESCRIPTORS = 16
MAX_BACKLOG_BYTES = 1 << 20
POLL_SECONDS = 0.02


class ChannelClosedError(Exception):
    """The peer has closed the channel."""


class Readable(Protocol):
    def fileno(self) -> int: ...


Waitable = TypeVar("Waitable", bound=Readable | int)


def wait_readable(files: Iterable[Waitable], timeout_seconds: float) -> list[Waitable]:
    """Return those of `files` that are readable or at end of file, waiting at most `timeout_seconds` for one.

    The wait also ends when a channel can send more of its backlog. `select.select` cannot handle the high
    descriptors of a process with many open files.
    """
    by_descriptor = {file if isinstance(file, int) else file.fileno(): file for file in files}
    poller = select.poll()
    masks = dict.fromkeys(by_descriptor, select.POLLIN)
    for file in by_descriptor.values():
        if isinstance(file, Channel) and file.backlog_bytes:
            masks[file.write_descriptor] = masks.get(file.write_descriptor, 0) | select.POLLOUT
    for descriptor, mask in masks.items():
        poller.register(descriptor, mask)
    ready = [descriptor for descriptor, events in poller.poll(1000 * timeout_seconds) if events != select.POLLOUT]
    return [by_descriptor[descriptor] for descriptor in ready if descriptor in by_descriptor]


class PickledMessage(NamedTuple):
    """A serialized message with its descriptors. `unpickle` can fail, for example if a module is missing."""

    data: bytes | bytearray
    descriptors: list[int]

    @classmethod
    def from_object(cls, message: object) -> "PickledMessage":
        descriptors: list[int] = []

        def reduce_file(item: io.FileIO | socket.socket) -> tuple[Any, ...]:
            descriptors.append(item.fileno())
            return _restore_file, (len(descriptors) - 1, isinstance(item, socket.socket))

        pickler = pickle.Pickler(file := io.BytesIO(), pickle.HIGHEST_PROTOCOL)
        pickler.dispatch_table = {**copyreg.dispatch_table, io.FileIO: reduce_file, socket.socket: reduce_file}
        pickler.dump(message)
        return cls(file.getvalue(), descriptors)

    def unpickle(self) -> Any:
        _received_descriptors[:] = self.descriptors
        return pickle.loads(self.data)


_received_descriptors: list[int] = []  # of the message being unpickled


def _restore_file(index: int, is_socket: bool) -> io.FileIO | socket.socket:
    descriptor = _received_descriptors[index]
    os.set_inheritable(descriptor, False)
    return socket.socket(fileno=descriptor) if is_socket else io.FileIO(descriptor, "r+")


class Channel:
    """One end of a channel. `send_nowait` and `receive_available` never block, whereas `send` and `receive` do.

    Attributes:
        is_open: False once the peer has closed the channel and all its messages have been read.
        backlog_bytes: The number of bytes that are queued for sending.
        idle_timer: The time since anything, including a ping, was received.
        on_wait: Called periodically during a blocking call, which it may cancel by raising.
    """

    def __init__(self, end: socket.socket | tuple[int, int]) -> None:
        """`end` is a Unix socket, or the descriptors of a pipe to read and a pipe to write."""
        self._socket = end if isinstance(end, socket.socket) else None
        self._read_descriptor, self.write_descriptor = (
            (end.fileno(), end.fileno()) if isinstance(end, socket.socket) else end
        )
        for descriptor in (self._read_descriptor, self.write_descriptor):
            os.set_blocking(descriptor, False)
        self._outgoing: deque[tuple[memoryview, list[int]]] = deque()  # each buffer with its descriptors
        self._start_read(_HEADER.size, is_header=True)
        self._descriptors: list[int] = []  # of the incoming message
        self._next_ping_time = 0.0
        self.is_open, self.backlog_bytes = True, 0
        self.idle_timer = IdleTimer(4 * PING_INTERVAL_SECONDS)
        self.on_wait: Callable[[], None] = lambda: None

    @property
    def has_capacity(self) -> bool:
        """False while a producer of output must wait for the backlog to shrink."""
        return self.backlog_bytes < MAX_BACKLOG_BYTES

    def fileno(self) -> int:
        return self._read_descriptor

    def send_nowait(self, message: object) -> None:
        """Queue `message`, and send as much as possible. Its files must stay open until the backlog is empty."""
        data, descriptors = message if isinstance(message, PickledMessage) else PickledMessage.from_object(message)
        self._outgoing.append((memoryview(_HEADER.pack(_MAGIC, len(data)) + data[:_COPIED_BYTES]), descriptors))
        if len(data) > _COPIED_BYTES:
            self._outgoing.append((memoryview(data)[_COPIED_BYTES:], []))
        self.backlog_bytes += _HEADER.size + len(data)
        self.flush()

    def ping(self) -> None:
        """Send a keepalive, at most once in `PING_INTERVAL_SECONDS`."""
        if not self.backlog_bytes and time.monotonic() > self._next_ping_time:
            self._next_ping_time = time.monotonic() + PING_INTERVAL_SECONDS
            self.send_nowait(PickledMessage(b"", []))

    def flush(self) -> None:
        """Send more of the backlog. If the peer has closed, drop it; the next read detects the close."""
        while self._outgoing:
            buffer, descriptors = self._outgoing.popleft()
            try:
                sent_bytes = self._write(buffer, descriptors)
            except OSError as error:
                if error.errno in _SIZE_ERRORS and (half := len(buffer) // 2):  # the same size might never fit
                    self._outgoing.extendleft([(buffer[half:], []), (buffer[:half], descriptors)])
                elif error.errno in _TRANSIENT_ERRORS:
                    self._outgoing.appendleft((buffer, descriptors))
                else:
                    self._outgoing.clear()
                    self.backlog_bytes = 0
                return
            self.backlog_bytes -= sent_bytes
            if sent_bytes < len(buffer):
                self._outgoing.appendleft((buffer[sent_bytes:], []))

    def receive_available(self) -> list[Any]:
        """Return the messages that have arrived. This also flushes the backlog, so call it regularly."""
        self.flush()
        messages, size = [], 0
        # Most calls find nothing, and a failed read costs far more than a poll.
        while size < MAX_BACKLOG_BYTES and self._poll(self._read_descriptor, select.POLLIN, 0):
            if not (pickled := self._read_message()):
                break
            messages.append(pickled.unpickle())
            size += len(pickled.data)
        return messages

    def send(self, message: object) -> None:
        """Queue `message`, and block until the backlog is empty."""
        self.send_nowait(message)
        while self.backlog_bytes:
            if not self._poll(self.write_descriptor, select.POLLOUT, POLL_SECONDS):
                self.on_wait()
            self.flush()

    def receive(self, poll_seconds: float = POLL_SECONDS) -> PickledMessage:
        """Block until the next message arrives. Call `on_wait` after every `poll_seconds` without input."""
        while not (pickled := self._read_message()):
            if not self.is_open:
                raise ChannelClosedError
            if not wait_readable([self], poll_seconds):
                self.on_wait()
        return pickled

    def close(self) -> None:
        if self._socket:
            self._socket.close()
        self.is_open = False

    @staticmethod
    def _poll(descriptor: int, event_mask: int, timeout_seconds: float) -> bool:
        poller = select.poll()
        poller.register(descriptor, event_mask)
        return bool(poller.poll(1000 * timeout_seconds))

    def _write(self, buffer: memoryview, descriptors: list[int]) -> int:
        if not self._socket:
            return os.write(self.write_descriptor, buffer)
        files = [(socket.SOL_SOCKET, socket.SCM_RIGHTS, array("i", descriptors))] if descriptors else []
        return self._socket.sendmsg([buffer], files, _NO_SIGPIPE)

    def _start_read(self, size: int, is_header: bool) -> None:
        self._incoming, self._is_header = bytearray(size), is_header
        self._unfilled = memoryview(self._incoming)

    def _read_message(self) -> PickledMessage | None:
        """Read the available bytes, and return the next message if it is complete."""
        with suppress(BlockingIOError):
            while self.is_open:
                if self._unfilled:
                    self._read_chunk()
                elif self._is_header:
                    magic, size = _HEADER.unpack(self._incoming)
                    self.is_open = magic == _MAGIC  # otherwise stray output has corrupted ssh's pipe
                    self._start_read(size if self.is_open else 0, is_header=False)
                else:
                    pickled, self._descriptors = PickledMessage(self._incoming, self._descriptors), []
                    self._start_read(_HEADER.size, is_header=True)
                    if pickled.data:
                        return pickled
        return None

    def _read_chunk(self) -> None:
        try:
            if self._socket and self._is_header:  # descriptors arrive with a message's first byte
                data, descriptors, _, _ = socket.recv_fds(self._socket, len(self._unfilled), MAX_DESCRIPTORS)
                self._descriptors += descriptors
                self._unfilled[: (count := len(data))] = data
            else:
                count = os.readv(self._read_descriptor, [self._unfilled])
        except ConnectionError:
            count = 0
        self._unfilled, self.is_open = self._unfilled[count:], count > 0
        self.idle_timer.reset()
