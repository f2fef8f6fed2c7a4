"""The time to read a bare message, by our reader and by a full ASN.1 decoder."""

import time
import timeit
from collections.abc import Callable, Iterator
from functools import partial
from statistics import median

from apps.core.payloads import cam, denm, read
from tests.support import asn1

CALLS, FULL_CALLS = 5000, 100


def _path(points: int) -> list[dict[str, object]]:
    step = {"deltaLatitude": 120, "deltaLongitude": -80, "deltaAltitude": 0}
    return [{"pathPosition": step, "pathDeltaTime": 150}] * points


def _messages() -> Iterator[tuple[str, bytes, Callable[[bytes], object]]]:
    """The shortest CAM and DENM, and each with a path as long as those that we have seen on the road."""
    full_cam, full_denm = partial(asn1.decode, asn1.cam_type()), partial(asn1.decode, asn1.denm_type())
    short = cam(7, 48.84, 2.24, speed=21, heading=90)
    yield "CAM", short, full_cam
    value = full_cam(short)
    slow = {"vehicleRole": "default", "exteriorLights": (0, 8), "pathHistory": _path(13)}
    value["cam"]["camParameters"]["lowFrequencyContainer"] = ("basicVehicleContainerLowFrequency", slow)
    yield "CAM", asn1.cam_type().to_uper(value), full_cam

    short = denm(7, 1, 48.84, 2.24, cause=3, distance=500)
    yield "DENM", short, full_denm
    value = full_denm(short)
    value["denm"]["location"]["traces"] = [_path(40)]
    value["denm"]["alacarte"] = {"roadWorks": {"speedLimit": 60, "trafficFlowRule": "passToLeft"}}
    yield "DENM", asn1.denm_type().to_uper(value), full_denm

    frame, core = asn1.bsm_types()
    fields = dict.fromkeys(("flags", "counter", "clock", "height", "accuracy", "gear"), 0) | {"rest": (0, 93)}
    fields |= {"station": 7, "north": 405_657_881, "east": -1_050_316_411, "speed": 1050, "heading": 7200}
    yield "BSM", frame.to_uper({"id": 20, "message": core.to_uper(fields)}), asn1.decode_bsm


def _microseconds(reader: Callable[[bytes], object], message: bytes, calls: int) -> float:
    return timeit.timeit(partial(reader, message), timer=time.process_time, number=calls) / calls * 1e6


def measure(rounds: int) -> Iterator[tuple[str, float, float]]:
    """For each message our median and the decoder's, of rounds taken in turns after one that warms up."""
    for kind, message, full in _messages():
        if getattr(read(message), "kind", None) != kind:
            raise RuntimeError(f"The {kind} was not read.")
        times = [
            (_microseconds(read, message, CALLS), _microseconds(full, message, FULL_CALLS))
            for _ in range(rounds + 1)
        ]
        ours, theirs = map(median, zip(*times[1:], strict=True))
        yield f"{kind} of {len(message)} bytes", ours, theirs
