"""VAE_ServiceAndQoSControlInfo (TS 29.486 clause 6.10, TS 23.286 clause 9.20)."""
