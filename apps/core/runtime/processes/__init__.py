"""How processes hear of each other: wake-ups, the change feed and heartbeats."""
