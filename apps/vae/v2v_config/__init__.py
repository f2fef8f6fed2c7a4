"""VAE_V2VConfigRequirement (TS 29.486 clause 6.8, TS 23.286 clause 9.17)."""
