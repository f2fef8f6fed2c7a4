"""Quick reads and writes, locks, and connections that outlast faults."""
