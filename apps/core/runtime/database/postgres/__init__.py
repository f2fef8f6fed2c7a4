"""Django's PostgreSQL backend, for servers that turn read-only, go silent or sit behind a pooler."""
