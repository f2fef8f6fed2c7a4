"""Everything that we send over HTTP on a client's behalf."""
