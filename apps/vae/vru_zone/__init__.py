"""VAE_VRUZoneManagement (TS 29.486 clause 6.11, TS 23.286 clause 9.21)."""
