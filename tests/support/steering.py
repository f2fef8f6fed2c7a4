"""Schemathesis hooks that lead its requests to the success paths: loopback callbacks, and ids that exist."""

import gc
import json
import os
from collections import defaultdict
from itertools import count
from uuid import uuid4

import schemathesis

gc.set_threshold(20_000, 20, 20)  # Its schemas make collections dear.
turns = defaultdict(count)
created = defaultdict(list)  # The path variables of each resource made, by its number of them.


@schemathesis.hook
def before_call(context, case, kwargs):
    turn = next(turns[case.operation.label])
    steer = turn % 4 != 3  # Every fourth request stays as generated.
    if isinstance(case.body, dict) and steer:
        for name in case.body.keys() & {"notifUri", "notificationURI", "targetUri"}:
            case.body[name] = os.environ["CALLBACK"]
        for name, value in case.body.items():
            if value == "" and name.endswith("Id"):
                case.body[name] = "x"
    if turn % 2 == 0:
        steering = json.loads(os.environ["STEERING"].replace("{n}", uuid4().hex))
        general = {part: values for part, values in steering.items() if not part.startswith("/")}
        for part, values in steering.get(case.operation.path, general).items():
            if isinstance(generated := getattr(case, part), dict):  # A value of None removes the attribute.
                setattr(
                    case,
                    part,
                    {k: v for k, v in (generated | values).items() if values.get(k, 0) is not None},
                )
    names = [part[1:-1] for part in case.operation.path.split("/") if part.startswith("{")]
    if steer and (known := created[len(names)]):
        # The oldest is never deleted, so that what lies under it stays within reach.
        ids = known.pop() if case.method.upper() == "DELETE" and len(known) > 1 else known[0]
        if case.method.upper() != "DELETE" or ids is not known[0]:
            case.path_parameters = dict(zip(names, ids, strict=True))


@schemathesis.hook
def after_call(context, case, response):
    if response.status_code == 201:
        ids = [*(case.path_parameters or {}).values(), response.headers["location"][0].rsplit("/", 1)[1]]
        created[len(ids)].append(ids)
    elif response.status_code == 204 and case.method.upper() == "DELETE":
        ids = list((case.path_parameters or {}).values())  # Schemathesis also tries ids that it has seen.
        created[len(ids)] = [each for each in created[len(ids)] if each != ids]
