"""VAE_MessageDelivery (TS 29.486 clauses 5.2 and 6.1)."""
