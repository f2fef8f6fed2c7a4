"""The `vae` command: Django's command line, with one-line messages for what an operator can mend."""

import atexit
import gc
import io
import os
import sys
from importlib import metadata

from django.core.management import execute_from_command_line
from django.db import OperationalError

from vaeproject.environment import SettingError

# These act as clients or print help, and must not leave a data folder wherever they are run.
WITHOUT_STORAGE = {"demo", "vehicle", "listen", "token", "help", "--help", "-h"}
OVERVIEW = """\
vae serve          run the server
vae demo           run it with simulated traffic, on a scratch folder
vae addclient      create an OAuth2 client
vae addremote      enter another system that the server calls
vae addgateway     run an SMS, MQTT or broadcast gateway beside the server
vae capif          register and publish at a CAPIF core
vae importareas    load areas from GeoJSON
vae importdevices  load devices from CSV or .xlsx
vae erase          remove all that is held about a device
vae token          print an access token
vae vehicle        act as one vehicle
vae listen         print the notifications that arrive

All commands, with Django's own:"""


def main() -> None:
    os.environ.setdefault("DJANGO_SETTINGS_MODULE", "vaeproject.settings")
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # Users' names may not fit the terminal's encoding.
    arguments = sys.argv[1:] or ["help"]
    if arguments in (["version"], ["--version"]):
        print(metadata.version("vae-server"))
        return
    if arguments in (["help"], ["--help"], ["-h"]):
        print(OVERVIEW, flush=True)
    if arguments[0] in WITHOUT_STORAGE or "--help" in arguments:
        os.environ["VAE_NO_STORAGE"] = "true"
    gc.set_threshold(20_000, 20, 20)  # The default spends a quarter of the start-up on collections.
    atexit.register(gc.freeze)  # The last collection would only delay the end.
    try:
        execute_from_command_line(["vae", *arguments])
    except SettingError as error:
        sys.exit(f"vae: {error}")
    except OperationalError as error:
        setting = "DATABASE_URL" if os.environ.get("DATABASE_URL") else "VAE_DATA_DIR"
        sys.exit(f"vae: cannot use the database ({setting}): {str(error).splitlines()[0]}")
    except KeyboardInterrupt:
        sys.exit(130)
