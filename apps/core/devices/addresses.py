"""Whom a delivery is for, as one indexed value: a kind, a colon and a name."""

UE, GROUP, GEO, TOPIC = KINDS = ("ue", "group", "geo", "topic")  # An API may have further kinds of its own.


def join(kind: str, name: str) -> str:
    return f"{kind}:{name}"


def kind_of(address: str) -> str:
    return address.partition(":")[0]


def name_of(address: str) -> str:
    return address.partition(":")[2]


def address(ue_id: str = "", group_id: str = "", geo_id: str = "") -> str:
    return join(UE, ue_id) if ue_id else join(GROUP, group_id) if group_id else join(GEO, geo_id)


def is_to_many(address: str) -> bool:
    return kind_of(address) in (GROUP, GEO, TOPIC)
