"""How the processes work together: wake-ups, the change feed, heartbeats and housekeeping."""
