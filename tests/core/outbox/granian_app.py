"""An application for Granian: it answers with the HTTP version and the size of the body."""


async def app(scope, protocol):
    protocol.response_str(200, [], f"{scope.http_version} {len(await protocol())}")
