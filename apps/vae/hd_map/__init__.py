"""VAE_HDMapDynamicInfo (TS 29.486 clause 6.6, TS 23.286 clause 9.16)."""
