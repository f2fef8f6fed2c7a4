import json
import os
from dataclasses import dataclass, field
from pathlib import Path

from vaeclient.errors import CredentialsError


@dataclass(frozen=True)
class Credentials:
    """What `vae addclient` prints. Only a `Webhook` needs the signing secret."""

    client_id: str
    client_secret: str = field(repr=False)
    signing_secret: str = field(default="", repr=False)

    @classmethod
    def load(cls, file: str | os.PathLike[str] | None = None) -> "Credentials":
        """From the output of `vae addclient --json`, or else from $VAE_CLIENT_ID and $VAE_CLIENT_SECRET."""
        signing_secret = os.environ.get("VAE_SIGNING_SECRET", "")
        if file is None:
            client_id, secret = os.environ.get("VAE_CLIENT_ID"), os.environ.get("VAE_CLIENT_SECRET")
            if not client_id or not secret:
                raise CredentialsError(
                    "Name the file that `vae addclient NAME --role ROLE --json` wrote, "
                    "or set VAE_CLIENT_ID and VAE_CLIENT_SECRET."
                )
            return cls(client_id, secret, signing_secret)
        try:
            content = json.loads(Path(file).read_bytes())
            return cls(
                str(content["client_id"]),
                str(content["client_secret"]),
                str(content.get("signing_secret") or signing_secret),
            )
        except OSError as error:
            raise CredentialsError(f"Cannot read {file}: {error.strerror}.") from None
        except (ValueError, KeyError, TypeError):
            raise CredentialsError(f"{file} must be JSON with client_id and client_secret.") from None
