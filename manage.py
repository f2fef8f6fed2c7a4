#!/usr/bin/env python
"""The same as the `vae` command."""

from vaeproject.cli import main

if __name__ == "__main__":
    main()
