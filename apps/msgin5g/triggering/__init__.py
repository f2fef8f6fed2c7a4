"""Wakes devices that messages wait for, through the NEF (TS 29.538 clause 12)."""
