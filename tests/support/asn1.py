"""pycrate, a full ASN.1 codec that ships ETSI's definitions, as the judge of our reader and writers."""

import importlib
import json
import runpy
import tempfile
from functools import cache

from tests.support.shared import shared_file

# SAE's module may not be passed on. This is our own statement of the widths in a frame and a BSM's core data.
OUR_BSM = """
Ours DEFINITIONS AUTOMATIC TAGS ::= BEGIN
Frame ::= SEQUENCE { id INTEGER (0..32767), message OCTET STRING, ... }
Core ::= SEQUENCE {
    flags INTEGER (0..7), counter INTEGER (0..127), station INTEGER (0..4294967295), clock INTEGER (0..65535),
    north INTEGER (-900000000..900000001), east INTEGER (-1799999999..1800000001),
    height INTEGER (0..65535), accuracy INTEGER (0..4294967295), gear INTEGER (0..7),
    speed INTEGER (0..8191), heading INTEGER (0..28800), rest BIT STRING (SIZE (93))
}
END
"""


def _module(name):
    return importlib.import_module(f"pycrate_asn1dir.{name}")


def cam_type(version=2):
    return _module("ITS_CAM_2" if version == 2 else "ITS_r1318").CAM_PDU_Descriptions.CAM


def denm_type(version=2):
    return _module("ITS_DENM_3" if version == 2 else "ITS_r1318").DENM_PDU_Descriptions.DENM


def vam_type():
    """Of TS 103 300-3 V2.1.1, the last that pycrate has."""
    return _module("ITS_VAM_3").VAM_PDU_Descriptions.VAM


def envelope_type():
    return _module("ITS_IEEE1609_2").Ieee1609Dot2.Ieee1609Dot2Data


@cache
def bsm_types():
    from pycrate_asn1c import asnproc

    asnproc.compile_text(OUR_BSM)
    with tempfile.TemporaryDirectory() as folder:
        asnproc.generate_modules(asnproc.PycrateGenerator, f"{folder}/ours.py")
        ours = runpy.run_path(f"{folder}/ours.py")["Ours"]
    return ours.Frame, ours.Core


def decode(asn1_type, message):
    asn1_type.from_uper(message)
    return asn1_type()


def decode_bsm(message):
    frame, core = bsm_types()
    return decode(core, decode(frame, message)["message"])


def recorded(name):
    return [json.loads(line) for line in shared_file(f"data/{name}").read_text().splitlines()]


def generate(asn1_type, random):
    """Any value of the type, often at a limit, and sometimes with what a later release might add."""
    extended = getattr(asn1_type, "_ext", None) is not None and random.random() < 0.15
    match asn1_type.TYPE:
        case "SEQUENCE":
            return {
                name: generate(field, random)
                for name, field in asn1_type._cont.items()
                if not (field._opt or field._def is not None) or random.random() < 0.6
            } | (
                {f"_ext_{random.randint(1, 3)}": random.randbytes(random.choice([1, 3, 130]))}
                if extended
                else {}
            )
        case "CHOICE":
            name = random.choice(asn1_type._root)
            return name, generate(asn1_type._cont[name], random)
        case "ENUMERATED":
            return random.choice(list(asn1_type._cont))
        case "BOOLEAN":
            return random.random() < 0.5
        case "INTEGER":
            return _within(asn1_type._const_val, random)
    size = _within(asn1_type._const_sz, random)
    match asn1_type.TYPE:
        case "SEQUENCE OF":
            size = size if random.random() < 0.2 else min(size, asn1_type._const_sz.lb + 3)  # They are dear.
            return [generate(asn1_type._cont, random) for _ in range(size)]
        case "BIT STRING":
            return random.getrandbits(size), size
        case "OCTET STRING":
            return random.randbytes(size)
    return "".join(random.choices("0123456789", k=size))


def _within(constraint, random):
    [allowed] = constraint.root  # A range, or one value.
    least, most = getattr(allowed, "lb", allowed), getattr(allowed, "ub", allowed)
    if constraint.ext is not None and random.random() < 0.1:
        return most + 1
    return random.choice(
        [least, most, max(least, most - 1), *(random.randint(least, most) for _ in range(5))]
    )
