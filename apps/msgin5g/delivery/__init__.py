"""MSGS_MSGDelivery (TS 29.538 clauses 5.3 and 8.2)."""
