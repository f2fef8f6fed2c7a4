"""The traffic of `vae demo`. It uses only the public interfaces."""
