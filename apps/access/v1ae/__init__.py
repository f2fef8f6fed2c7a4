"""V1-AE, the standard vehicle interface (TS 24.486)."""
