"""What workers do by themselves: sweeps, errands, expiry and the purge."""
