"""The Unix sockets of a launch: the fork server's, and one on which the host agent accepts each supervisor.

On Linux they are in the abstract namespace, so there is no file that could be deleted early or left behind.
"""

import os
import socket
import struct
import sys
from contextlib import suppress

_PEER_CREDENTIALS = struct.Struct("iII")  # pid, uid and gid


def create_listener(launch_id: str, name: int | str) -> socket.socket:
    listener, address = socket.socket(socket.AF_UNIX), _get_address(launch_id, name)
    listener.bind(address)
    if sys.platform != "linux":
        os.chmod(address, 0o600)
    listener.listen()
    return listener


def accept_connection(listener: socket.socket) -> socket.socket | None:
    """Return the pending connection, or None if it belongs to another user."""
    connection, _ = listener.accept()
    if _is_same_user(connection):
        return connection
    connection.close()
    return None


def close_listener(listener: socket.socket) -> None:
    if sys.platform != "linux":
        with suppress(OSError):
            os.remove(listener.getsockname())
    listener.close()


def connect(launch_id: str, name: int | str) -> socket.socket | None:
    """Return a connection to the socket `name`, or None if no process of this user listens on it."""
    connection = socket.socket(socket.AF_UNIX)
    if connection.connect_ex(_get_address(launch_id, name)) == 0 and _is_same_user(connection):
        return connection
    connection.close()
    return None


def _get_address(launch_id: str, name: int | str) -> str:
    return f"\0{launch_id}.{name}" if sys.platform == "linux" else f"/tmp/{launch_id}.{name}"


def _is_same_user(connection: socket.socket) -> bool:
    """An abstract socket has no permissions and the messages are pickles, so both ends must verify the peer's uid."""
    if sys.platform != "linux":
        return True
    credentials = connection.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, _PEER_CREDENTIALS.size)
    _, uid, _ = _PEER_CREDENTIALS.unpack(credentials)
    return bool(uid == os.geteuid())
