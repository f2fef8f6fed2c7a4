"""The operator console's frame, and the commands for trying the server out."""
