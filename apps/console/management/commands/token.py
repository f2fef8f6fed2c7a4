import asyncio
from pathlib import Path
from typing import Any

from apps.console.trial import ClientCommand, fetch_token, new_session, read_credentials


class Command(ClientCommand):
    help = "Gets an access token from /oauth2/token and prints it."

    def handle(self, *, credentials: Path | None, api: str, **_: Any) -> str:
        async def fetch() -> str:
            async with new_session() as http:
                return await fetch_token(http, api, read_credentials(credentials))

        return asyncio.run(fetch())
