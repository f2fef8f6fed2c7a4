"""Undoes a Content-Encoding (RFC 9110 section 8.4) piece by piece, in constant memory."""

import zlib
from collections.abc import Iterable, Iterator

from apps.core.outbox.failures import Failure

PIECE = 256 * 1024
SLICE = 16 * 1024  # zlib copies the rest of its input at the end of each gzip member.
OVERHEAD = 64 * 1024  # With a hundredth of the size, what compression may add to data that does not shrink.
# Several object stores keep "aws-chunked" from the upload, though they have taken its framing off.
NO_CODING = ("", "identity", "aws-chunked")


class TooLarge(Failure):
    def __init__(self, limit: int) -> None:
        super().__init__(f"It is larger than the limit of {limit} bytes", permanent=True)


class _Coding:
    def __init__(self, name: str, limit: int) -> None:
        self.name, self._limit = name, limit
        self._room = limit + limit // 100 + OVERHEAD
        self._zlib: zlib._Decompress | None = None

    def decode(self, pieces: Iterable[bytes]) -> Iterator[bytes]:
        for piece in pieces:
            self._room -= len(piece)
            if self._room < 0:  # Endless input can decode to nothing.
                raise TooLarge(self._limit)
            try:
                for start in range(0, len(piece), SLICE):
                    yield from self._inflate(piece[start : start + SLICE])
            except zlib.error:
                raise Failure(f"Its {self.name} data is damaged") from None

    def _inflate(self, data: bytes) -> Iterator[bytes]:
        while True:
            if self._zlib and self._zlib.eof:
                if not (data := data.lstrip(b"\0")):  # Padding, which gzip itself ignores.
                    return
                if self.name != "gzip":
                    raise zlib.error
                self._zlib = None
            self._zlib = self._zlib or zlib.decompressobj(self._format(data[0]))
            yield (piece := self._zlib.decompress(data, PIECE))
            data = self._zlib.unused_data if self._zlib.eof else self._zlib.unconsumed_tail
            if not data and len(piece) < PIECE:
                return

    def _format(self, first: int) -> int:
        """Some servers send "deflate" without zlib's wrapper (RFC 9110 section 8.4.1.2)."""
        if self.name == "gzip":
            return 16 + zlib.MAX_WBITS
        return zlib.MAX_WBITS if first & 0x0F == zlib.DEFLATED else -zlib.MAX_WBITS

    def finish(self) -> None:
        if not (self._zlib and self._zlib.eof):
            raise Failure(f"Its {self.name} data is cut short")


class Decoder:
    """The caller stops once it has `limit` bytes. Input far beyond that raises `TooLarge`."""

    def __init__(self, content_encoding: str, limit: int) -> None:
        names = [name.strip().lower().replace("x-gzip", "gzip") for name in content_encoding.split(",")]
        names = [name for name in reversed(names) if name not in NO_CODING]
        if not {"gzip", "deflate"}.issuperset(names):
            shown = ascii(content_encoding[:40])
            raise Failure(f"Its Content-Encoding is {shown}, and we decode only gzip and deflate")
        if len(names) > 2:
            raise Failure("It is compressed more than twice")
        self.codings = [_Coding(name, limit) for name in names]

    def feed(self, data: bytes) -> Iterable[bytes]:
        pieces: Iterable[bytes] = [data]
        for coding in self.codings:
            pieces = coding.decode(pieces)
        return pieces

    def finish(self) -> None:
        for coding in self.codings:
            coding.finish()


def decode_start(content_encoding: str, data: bytes, limit: int) -> bytes:
    """At most `limit` decoded bytes. What cannot be decoded stays as it is."""
    decoded = bytearray()
    try:
        for piece in Decoder(content_encoding, limit).feed(data):
            decoded += piece
            if len(decoded) >= limit:
                break
    except Failure:
        return data
    return bytes(decoded[:limit])
