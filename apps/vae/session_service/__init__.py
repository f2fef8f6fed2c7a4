"""VAE_SessionOrientedService (TS 29.486 clause 6.7, TS 23.286 clause 9.19)."""
