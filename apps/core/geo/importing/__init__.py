"""Reads areas from the files that map programs save. docs/operators/areas.md gives the rules."""
