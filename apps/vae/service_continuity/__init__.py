"""VAE_ServiceContinuity (TS 29.486 clauses 5.6 and 6.5), as server and as client."""
