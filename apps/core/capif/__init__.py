"""This server as an API provider of a CAPIF core function (TS 29.222; TS 29.538 clause 11)."""
