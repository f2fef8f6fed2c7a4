"""VAE_FileDistribution (TS 29.486 clauses 5.3 and 6.2)."""
