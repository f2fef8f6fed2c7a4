"""The link process's WebSocket server."""
