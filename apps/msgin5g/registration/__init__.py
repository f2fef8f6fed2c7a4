"""MSGS_ASRegistration (TS 29.538 clauses 5.2 and 8.1), and who may use which address."""
