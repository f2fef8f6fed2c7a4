import re

import pytest

from tests.support.asn1 import recorded
from tests.support.shared import shared_file


@pytest.fixture(scope="session")
def etsi_samples():
    return [sample | {"bytes": bytes.fromhex(sample["hex"])} for sample in recorded("etsi-messages.jsonl")]


@pytest.fixture(scope="session")
def fhwa_samples():
    text = shared_file("data/fhwa-SampleHexPayloads.txt").read_text()
    return [(kind, bytes.fromhex(digits)) for kind, digits in re.findall(r'(\w+)_\d = "(\w+)"', text)]
