"""A channel under transient send errors."""

import errno
import os
import socket

import pytest

from cdcmr.utils.channel import Channel


class LimitedSocket(socket.socket):
    """Fails with `error_number` on the first three sends, and with EMSGSIZE on every send of more than 1000 bytes."""

    error_number = send_count = 0

    def sendmsg(self, buffers, *arguments):
        self.send_count += 1
        if self.send_count <= 3:
            raise OSError(self.error_number, os.strerror(self.error_number))
        if sum(map(len, buffers)) > 1000:
            raise OSError(errno.EMSGSIZE, os.strerror(errno.EMSGSIZE))
        return super().sendmsg(buffers, *arguments)


@pytest.mark.parametrize("error_number", [errno.EMSGSIZE, errno.ENOBUFS, errno.ETOOMANYREFS])
def test_channel_retries_transient_send_errors(error_number):
    sending_end, receiving_end = socket.socketpair()
    limited_end = LimitedSocket(fileno=sending_end.detach())
    limited_end.error_number = error_number
    payload = bytes(range(256)) * 40
    with limited_end, receiving_end, open("file", "w+b", buffering=0) as file:
        sender, receiver = Channel(limited_end), Channel(receiving_end)
        sender.send_nowait((payload, file))
        sender.send("last")
        (received_payload, received_file), last_message = receiver.receive_available()
        with received_file:
            assert os.path.sameopenfile(received_file.fileno(), file.fileno())
    assert (received_payload, last_message, sender.backlog_bytes) == (payload, "last", 0)
