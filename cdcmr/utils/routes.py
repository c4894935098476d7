"""Query the kernel's routing table."""

import socket

_DISCARD_PORT = 9  # any port would do, since nothing is sent


def look_up_route(host: str) -> tuple[str, str]:
    """Return the source and destination IPv4 addresses of the route to `host`, or raise OSError if there is none."""
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as udp_socket:
        udp_socket.connect((host, _DISCARD_PORT))  # the kernel only selects the route
        return udp_socket.getsockname()[0], udp_socket.getpeername()[0]
