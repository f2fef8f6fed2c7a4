import hashlib
from typing import Any

from django.contrib.auth.hashers import BasePasswordHasher
from django.utils.crypto import constant_time_compare


class GeneratedSecretHasher(BasePasswordHasher):
    """One SHA-256, for client secrets only: we generate them with 285 bits, so stretching adds nothing."""

    algorithm = "generated_sha256"

    def encode(self, password: Any, salt: Any) -> str:
        return f"{self.algorithm}${salt}${hashlib.sha256((salt + password).encode()).hexdigest()}"

    def verify(self, password: Any, encoded: str) -> bool:
        return constant_time_compare(encoded, self.encode(password, encoded.split("$")[1]))
