"""The message gateways (TS 29.538 clauses 6 and 9). They know the MSGin5G server only by its APIs."""
