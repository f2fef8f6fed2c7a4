"""The legacy 3GPP gateway's bearer: SMS, through an SMS centre that speaks SMPP 3.4."""
