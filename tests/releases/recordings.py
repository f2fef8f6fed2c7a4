"""What each release left in `recorded/`, and how it is brought to this test's ports, folder and date."""

import hashlib
import json
import re
from datetime import UTC, datetime, timedelta
from pathlib import Path

RECORDED = Path(__file__).parent / "recorded"
RELEASES = sorted(folder.name for folder in RECORDED.glob("*/"))

# These stand for the recording machine's.
FOLDER, HOST = "/srv/vae", "vae-host"
ADDRESS = re.compile(r"127\.0\.0\.1:\d+")
TIME = re.compile(r"\d{4}-\d\d-\d\d([ T])\d\d:\d\d:\d\d")
DOWNTIME = timedelta(minutes=1)  # Long enough for leases to run out and retries to fall due.
NEARBY = timedelta(days=365)  # A time further from the recording means "always" or "never", and stays.


def read(release, name):
    return json.loads((RECORDED / release / f"{name}.json").read_text())


def receiver_id(client_id, url):
    """As it is stored. It follows from the URI, so it changes with the port."""
    return int.from_bytes(hashlib.blake2b(f"{client_id} {url}".encode(), digest_size=8).digest()) >> 1


def shifted(text, recorded_at, now):
    """As if the recording had ended `DOWNTIME` before `now`."""
    recorded_at = datetime.fromisoformat(recorded_at)
    by = (now - DOWNTIME).replace(microsecond=0) - recorded_at.replace(microsecond=0)

    def shift(match):
        time = datetime.fromisoformat(match[0]).replace(tzinfo=UTC)
        return f"{time + by:%Y-%m-%d{match[1]}%H:%M:%S}" if abs(time - recorded_at) < NEARBY else match[0]

    return TIME.sub(shift, text)


def moved(release, mode, addresses, folder):
    """The dump, and the facts that go with it. Every address in them must be one of `addresses`."""
    facts, now = read(release, mode), datetime.now(UTC)
    new_address = {old: addresses[name] for name, old in facts["addresses"].items()}

    def move(text):
        text = ADDRESS.sub(lambda match: new_address[match[0]], text)
        return shifted(text, facts["recorded at"], now).replace(FOLDER, str(folder))

    dump = move((RECORDED / release / f"{mode}.sql").read_text())
    for receiver in facts["receivers"]:
        new_id = receiver_id(receiver["client_id"], move(receiver["url"]))
        dump = re.sub(rf"\b{receiver['id']}\b", str(new_id), dump)
    return dump, json.loads(move(json.dumps(facts)))
