"""MSGS_TopiclistEvent (TS 29.538 clauses 5.4 and 8.3), as server and as client."""
