"""Wake-ups over named pipes in the data folder, one for each listener and channel."""

import asyncio
import contextlib
import errno
import fcntl
import os
import uuid
from collections.abc import Callable, Sequence

from django.conf import settings

PIECE = 4096  # Linux writes so many bytes whole or not at all.
CAPACITY = 1024 * 1024  # Bytes, where the system allows that. The usual 64 KiB hold no large broadcast.


def write(channel: str, message: bytes) -> int:
    """Returns the number of listeners. It never waits."""
    listeners = 0
    for path in (settings.VAE_DATA_DIR / "wake").iterdir():
        if not path.name.endswith(f".{channel}"):
            continue
        try:
            with os.fdopen(os.open(path, os.O_WRONLY | os.O_NONBLOCK), "wb", buffering=0) as pipe:
                pipe.write(message)
            listeners += 1
        except OSError as error:
            if error.errno == errno.ENXIO:  # No reader: its process was killed.
                path.unlink(missing_ok=True)
    return listeners


async def read(channels: Sequence[str], heard: Callable[[str, bytes], None]) -> None:
    """Until cancelled. The first message is empty, and a later one may be several joined."""
    loop = asyncio.get_running_loop()

    def take(channel: str, pipe: int) -> None:
        with contextlib.suppress(BlockingIOError):
            heard(channel, os.read(pipe, CAPACITY))

    with contextlib.ExitStack() as stack:
        for channel in channels:
            draft = settings.VAE_DATA_DIR / "wake" / uuid.uuid4().hex
            os.mkfifo(draft, 0o600)
            # Opened for writing too, so that it never reads as closed; named only once it has a reader.
            stack.callback(os.close, pipe := os.open(draft, os.O_RDWR | os.O_NONBLOCK))
            with contextlib.suppress(AttributeError, OSError):
                fcntl.fcntl(pipe, fcntl.F_SETPIPE_SZ, CAPACITY)
            stack.callback(draft.rename(draft.with_suffix(f".{channel}")).unlink, missing_ok=True)
            loop.add_reader(pipe, take, channel, pipe)
            stack.callback(loop.remove_reader, pipe)
        heard(channels[0], b"")
        await loop.create_future()
