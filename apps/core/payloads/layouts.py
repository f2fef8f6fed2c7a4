"""How long the containers of a CAM (ETSI EN 302 637-2) and a DENM (EN 302 637-3) are.

A bare message states no length, so only by stepping to its end can we tell it from a part of one, or from
noise. Release 2 (TS 103 900, TS 103 831) keeps protocol version 2 and these widths, and only makes additions.
"""

from apps.core.payloads.uper import (
    Optional,
    Step,
    choice,
    extensible_enumeration,
    extensible_integer,
    extensible_repeated,
    octets,
    repeated,
    sequence,
)

LAT_LON = 31 + 32
ACCURACY = 36 + 24  # What follows them in a position: the confidence ellipse and the altitude.
OFFSET = 18 + 18 + 15  # From one point to the next.
HEADING, SPEED, ACCELERATION = 12 + 7, 14 + 7, 9 + 7  # Each with its confidence.
TRAFFIC_RULE = extensible_enumeration(2)


def _points(least: int, most: int, after: int) -> Step:
    """A list of offsets, each with an optional time and then `after` more bits.

    Paths are most of a message, so one mask over the flags finds each run of points of the same size.
    """
    point = sequence(OFFSET, Optional(extensible_integer(16)), after)
    width, untimed = (most - least).bit_length(), 1 + OFFSET + after
    timed, count_mask = untimed + 17, (1 << width) - 1

    def in_each(size: int, place: int) -> int:
        return sum(1 << size * (number + 1) - 1 - place for number in range(most))

    runs = (  # The size of a point, which of the bits to look at, and what they must be.
        (untimed, in_each(untimed, 0), 0),
        (timed, in_each(timed, 0) | in_each(timed, 1 + OFFSET), in_each(timed, 0)),
    )

    def skip(bits: int, left: int) -> int:
        left -= width
        count = least + (bits >> left & count_mask)
        if count > most:
            raise ValueError("too many points")
        while count:
            size, mask, flags = runs[bits >> left - 1 & 1]
            span = size * most
            ahead = bits >> left - span if left >= span else bits << span - left
            alike = (span - (ahead & mask ^ flags).bit_length()) // size
            if alike >= count:
                return left - count * size
            left, count = (left - alike * size, count - alike) if alike else (point(bits, left), count - 1)
        return left

    return skip


PATH, EVENT_HISTORY = _points(0, 40, 0), _points(1, 23, 3)


class Containers:
    """Those of one protocol version."""

    def __init__(self, version: int) -> None:
        later = version > 1
        cause = sequence(16, extensible=later)
        if later:
            closed_lanes = sequence(Optional(2), Optional(2), Optional(repeated(1, 13, 1)), extensible=True)
        else:
            closed_lanes = sequence(Optional(2), repeated(1, 14, 1), extensible=True)

        self.vehicle = sequence(
            HEADING + SPEED + 2 + 13 + 6 + ACCELERATION,  # Also the direction, length and width.
            14 if later else 19,  # Curvature.
            extensible_enumeration(2),
            20,  # Yaw rate.
            *map(Optional, (7, 4, 17, ACCELERATION, ACCELERATION, 3)),
            Optional(sequence(LAT_LON, Optional(27), extensible=later)),  # A tolling zone.
        )
        protected_zone = sequence(
            extensible_enumeration(0),
            Optional(42),
            LAT_LON,
            Optional(extensible_integer(8)),
            Optional(27),
            extensible=later,
        )
        self.high_frequency = choice(
            self.vehicle,
            sequence(Optional(repeated(1, 16, protected_zone)), extensible=True),
            extensible=True,
        )
        self.low_frequency = choice(sequence(4 + 8, PATH), extensible=True)
        self.special_vehicle = choice(
            sequence(1, Optional(sequence(8, repeated(1, 20, 8)))),  # Public transport.
            6,  # Special transport.
            5,  # Dangerous goods.
            sequence(Optional(8), 2, Optional(closed_lanes)),  # Roadworks.
            2,  # Rescue.
            sequence(2, Optional(cause), Optional(2)),  # Emergency.
            sequence(2, Optional(cause), Optional(TRAFFIC_RULE), Optional(8)),  # Safety car.
            extensible=True,
        )

        self.before_cause = 3 + 3 + later  # In the situation: its flags, the quality, and the cause's flag.
        self.situation = sequence(3, cause, Optional(cause), Optional(EVENT_HISTORY), extensible=True)
        self.location = sequence(
            Optional(SPEED), Optional(HEADING), repeated(1, 7, PATH), Optional(2), extensible=True
        )
        roadworks = _all_optional(
            2,
            closed_lanes,
            extensible_repeated(1, 3, 8),  # Restricted vehicle types.
            8,  # Speed limit.
            cause,
            repeated(1, 40, LAT_LON + ACCURACY),  # Recommended path.
            OFFSET,
            TRAFFIC_RULE,
            extensible_repeated(1, 8, 48),  # Related DENMs.
        )
        text = repeated(1, 24, 7)
        phone = repeated(1, 16, 4) if later else text
        goods = sequence(5 + 14 + 3, Optional(text), Optional(phone), Optional(octets), extensible=later)
        identification = sequence(Optional(repeated(1, 3, 7)), Optional(6 * 7), extensible=True)
        self.alacarte = sequence(
            Optional(4),  # Lane.
            Optional(sequence(4 * 7, extensible_repeated(1, 3, 5), 57)),  # Impact reduction.
            Optional(7),  # Temperature.
            Optional(roadworks),
            Optional(extensible_enumeration(3)),  # Positioning solution.
            Optional(_all_optional(2, cause, goods, 7, identification, 7)),  # Stationary vehicle.
            extensible=True,
        )


def _all_optional(*fields: int | Step) -> Step:
    return sequence(*map(Optional, fields))


CONTAINERS = {version: Containers(version) for version in (1, 2)}
