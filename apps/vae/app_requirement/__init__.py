"""VAE_ApplicationRequirement (TS 29.486 clauses 5.4 and 6.3)."""
