"""VAE_PC5ProvisioningRequirement (TS 29.486 clause 6.9, TS 23.286 clause 9.15)."""
