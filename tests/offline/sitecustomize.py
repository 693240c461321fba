"""Blocks every socket but loopback. On PYTHONPATH, it also guards the Python processes that tests start."""

import sys

_LOOPBACK = ("localhost", "::1", "", None)


def _guard(event, arguments):
    if event in ("socket.connect", "socket.sendto"):
        host = arguments[1][0] if isinstance(arguments[1], tuple) else None
    elif event in ("socket.getaddrinfo", "socket.gethostbyname"):
        host = arguments[0]
    else:
        return
    if host not in _LOOPBACK and not str(host).startswith("127."):
        raise OSError(f"Tests may not reach {host}.")


sys.addaudithook(_guard)
