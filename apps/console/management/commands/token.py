import asyncio
from pathlib import Path
from typing import Any

from apps.console.trial import ClientCommand, as_command_errors, new_client, read_credentials


class Command(ClientCommand):
    help = "Gets an access token from /oauth2/token and prints it."

    def handle(self, *, credentials: Path | None, api: str, **_: Any) -> str:
        async def fetch() -> str:
            async with new_client(read_credentials(credentials), api) as client:
                return await client.token()

        with as_command_errors():
            return asyncio.run(fetch())
