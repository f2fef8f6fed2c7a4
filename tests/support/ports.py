"""Ports that no other test process on this machine uses at the same time, and none of ours has had before."""

import random
import socket
from contextlib import suppress

BLOCK = 250
# Below the range that outgoing connections use, so that a port stays free until it is bound.
BLOCKS = range(10_000, 32_500, BLOCK)

_claims, _unused = [], []


def _claim_block():
    """A block belongs to the process that holds its first port."""
    for first in random.SystemRandom().sample(BLOCKS, len(BLOCKS)):
        with suppress(OSError):
            _claims.append(socket.create_server(("127.0.0.1", first)))
            return range(first + 1, first + BLOCK)
    raise RuntimeError(f"Every block of ports from {BLOCKS.start} to {BLOCKS.stop} is taken.")


def _can_bind(port):
    with suppress(OSError), socket.create_server(("127.0.0.1", port)):
        return True
    return False


def free_port():
    while True:
        if not _unused:
            _unused.extend(_claim_block())
        if _can_bind(port := _unused.pop()):
            return port
