"""Which link process serves which vehicle.

Every process hears every frame, and takes those of its own vehicles. They announce themselves through the
broker, in line with the frames, so all of them change over between the same two frames.
"""

import hashlib
from functools import lru_cache

MEMBERS = "vae/v1-links"


@lru_cache(maxsize=200_000)
def owner(members: frozenset[str], ue_id: str) -> str:
    """Rendezvous hashing: when a process comes or goes, only its own share moves."""
    return max(members, key=lambda member: hashlib.sha256(f"{member} {ue_id}".encode()).digest(), default="")
