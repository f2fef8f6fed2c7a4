"""The rows on a busy road: moving vehicles, overload, a jam and a noisy tenant."""
