"""The conventions that all 3GPP service-based interfaces share (TS 29.500, TS 29.122)."""
