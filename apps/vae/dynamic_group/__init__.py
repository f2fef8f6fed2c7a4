"""VAE_DynamicGroup (TS 29.486 clauses 5.5 and 6.4)."""
