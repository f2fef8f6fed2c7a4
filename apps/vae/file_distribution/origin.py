"""Streams one file from its origin."""

import asyncio
import hashlib
from collections.abc import Callable, Mapping
from typing import IO, NamedTuple

from django.conf import settings

from apps.core.outbox.codings import Decoder, TooLarge
from apps.core.outbox.http import Answer, Failure, GuardedClient, content_encoding

CONDITIONS = {"ETag": "If-None-Match", "Last-Modified": "If-Modified-Since"}


class Fetched(NamedTuple):
    size: int
    sha256: str
    conditions: dict[str, str]


class Abandoned(Exception):
    pass


def fetch(
    uri: str, conditions: Mapping[str, str], size: int | None, sink: IO[bytes], wanted: Callable[[], bool]
) -> Fetched | None:
    """None if it has not changed. `wanted` is asked every second, outside the event loop."""
    with asyncio.Runner() as runner:
        task = runner.get_loop().create_task(_fetch(uri, conditions, size, sink))
        while not runner.run(asyncio.wait([task], timeout=1))[0]:
            if not wanted():
                raise Abandoned
        return task.result()


async def _fetch(
    uri: str, conditions: Mapping[str, str], size: int | None, sink: IO[bytes]
) -> Fetched | None:
    client = GuardedClient()
    try:
        async with client.stream(
            uri, conditions, settings.VAE_FETCH_SILENCE, settings.VAE_FETCH_TIMEOUT
        ) as response:
            if response.status == 304 and conditions:
                return None
            if response.status != 200:
                raise Failure(f"The origin answered {Answer(response.status, {}, b'').summary}")
            decoder = Decoder(content_encoding(response), settings.VAE_MAX_FILE)
            decoded = bool(decoder.codings)
            if response.content_length is not None and not decoded:
                _check(response.content_length, size, decoded, whole=True)
            digest, received = hashlib.sha256(), 0
            async for chunk in response.content.iter_any():
                for piece in decoder.feed(chunk):
                    received += len(piece)
                    _check(received, size, decoded, whole=False)
                    digest.update(piece)
                    _write(sink, piece)
                    if decoded:
                        await asyncio.sleep(0)  # One chunk can hold gigabytes, and time limits need the loop.
            decoder.finish()
            _check(received, size, decoded, whole=True)
            known = {
                ask: response.headers[name] for name, ask in CONDITIONS.items() if name in response.headers
            }
            return Fetched(received, digest.hexdigest(), {k: v for k, v in known.items() if v.isprintable()})
    finally:
        await client.close()


def _check(count: int, size: int | None, decoded: bool, whole: bool) -> None:
    if count > settings.VAE_MAX_FILE:
        raise TooLarge(settings.VAE_MAX_FILE)
    if size is not None and (count > size or (whole and count < size)):
        amount = f"{count if whole else f'more than {size}'} bytes{' once decoded' if decoded else ''}"
        raise Failure(f"The origin has {amount}, but fileSize is {size}")


def _write(sink: IO[bytes], chunk: bytes) -> None:
    try:
        sink.write(chunk)
    except OSError as error:  # Not the origin's fault, which an OSError from here would look like.
        raise Failure(f"The server cannot store it: {error.strerror}") from None
