"""The Celery broker of embedded mode: Kombu's filesystem transport, made safe for concurrent use."""

import time
import uuid
from pathlib import Path
from typing import Any

from kombu.exceptions import ChannelError
from kombu.transport import filesystem
from kombu.utils.json import dumps


class Channel(filesystem.Channel):
    supports_fanout = False  # Nothing is broadcast, so no shared exchange file is needed.

    def _put(self, queue: str, message: dict[str, Any], **_: Any) -> None:  # type: ignore[override]
        # Kombu writes under the final name, and a worker that takes the file half-written stops.
        draft = Path(self.data_folder_out, f"{time.time_ns()}_{uuid.uuid4()}.draft")
        try:
            draft.write_text(dumps(message))
            draft.rename(draft.with_suffix(f".{queue}.msg"))
        except OSError as error:
            draft.unlink(missing_ok=True)
            raise ChannelError(f"Cannot write to the broker folder: {error.strerror}") from error


class Transport(filesystem.Transport):
    Channel = Channel

    def drain_events(self, connection: Any, timeout: Any = None) -> None:  # type: ignore[override]
        # Celery asks for 2 s, and waits twice more after SIGTERM before it stops.
        super().drain_events(connection, timeout=0.2)
