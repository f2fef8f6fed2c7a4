"""What all roles run on. `declarations` is how an app tells them what it brings."""
