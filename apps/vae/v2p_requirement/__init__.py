"""VAE_V2PApplicationRequirement (TS 29.486 clause 6.12, TS 23.286 clause 9.22)."""
