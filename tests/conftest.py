"""Most tests talk to one live server, and keep apart by using their own clients, services and vehicles."""

import fcntl
import json
import re
import subprocess
from collections import defaultdict
from contextlib import ExitStack
from pathlib import Path
from types import SimpleNamespace

import pytest
from hypothesis import settings

pytest.register_assert_rewrite("tests.support")

from tests.support import official, v1ae_schema  # noqa: E402
from tests.support.listener import Listener  # noqa: E402
from tests.support.markers import Downlinks  # noqa: E402
from tests.support.parties import CONFIGURATIONS, OAuthClient, Operator, Vehicle, unique  # noqa: E402
from tests.support.receiver import Receiver  # noqa: E402
from tests.support.server import VAE, Server  # noqa: E402
from tests.support.v1ae import MEDIA_TYPE, XmlVehicle  # noqa: E402
from tests.support.waiting import ONE_STEP  # noqa: E402

settings.register_profile("seeded", derandomize=True, database=None, deadline=None, max_examples=150)
settings.load_profile("seeded")


# To stay within its time, CI runs these on PostgreSQL alone. They are about other systems' protocols, or
# rules that the modes share. `make test` runs them embedded. CI's upgrade test meets those systems in both.
ON_POSTGRES = re.compile(
    r"schemathesis|test_contract\.py|/gateways/|/its_client/|/capif/|/sample/|tests/console/"
    r"|test_(broadcast|nrm|peers|triggering|real_messages|limits|owners|oauth|continuity)\.py"
    r"|test_(adaptation|provisioning|unicast|grace|mqtt|undelivered|priority|operations|device_pages)\.py"
    r"|test_(hazards|v1ae|segments|topics|fuzz|positions|results|subscriptions|notification_sockets)\.py"
)


def _stage(items):
    """When a file runs. An idle server takes processor time too, so the shared one starts late."""
    live = [item for item in items if {"server", "template"} & set(item.fixturenames)]
    own = [item for item in live if item.get_closest_marker("own_server") or hasattr(item.module, "server")]
    if not any("server" in item.fixturenames for item in live if item not in own):
        return 0 if live else 1
    return 2 if own or any("schemathesis" in item.name for item in items) else 3  # The long ones first.


def pytest_collection_modifyitems(items):
    """Within a stage, files of a few long tests go first, so that workers end together."""
    files = defaultdict(list)
    for item in items:
        files[item.path].append(item)
        if ON_POSTGRES.search(item.nodeid) and not any(
            map(item.get_closest_marker, ("any_mode", "embedded"))
        ):
            item.add_marker("on_postgres")
    places = {path: (_stage(own), len(own), path) for path, own in files.items()}
    items.sort(key=lambda item: places[item.path])


def running(folder, **settings):
    # Unless a test asks for repeats, a frame that comes twice is a fault, however slow the machine is.
    server = Server(folder, **{"VAE_LINK_REPEAT": 600, "VAE_PEER_TIMEOUT": ONE_STEP} | settings)
    try:
        yield server.start()
    finally:
        server.close()
    assert "Traceback" not in server.log.read_text()


@pytest.fixture(scope="session")
def template(tmp_path_factory, testrun_uid):
    """A migrated database. One worker makes it, and those that wait for it take a copy."""
    note = tmp_path_factory.getbasetemp().parent / f"template-{testrun_uid}"
    with note.open("a") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if first := note.read_text() and json.loads(note.read_text()):
            first = SimpleNamespace(folder=Path(first[0]), database=first[1])
        server = Server(tmp_path_factory.mktemp("template"), template=first)
        if not first:
            subprocess.run([*VAE, "migrate"], env=server.environment, check=True, capture_output=True)
            note.write_text(json.dumps([str(server.folder), server.database]))
    yield server
    note.unlink(missing_ok=True)
    server.close()


@pytest.fixture(scope="session")
def shared_server(tmp_path_factory, template):
    yield from running(tmp_path_factory.mktemp("shared"), template=template)


def _own_server(request, tmp_path_factory, template):
    mark = request.node.get_closest_marker("own_server")
    computed = {
        name: value for fixture in mark.args for name, value in request.getfixturevalue(fixture).items()
    }
    yield from running(tmp_path_factory.mktemp("own"), template=template, **computed | mark.kwargs)


class_server = pytest.fixture(_own_server, scope="class", name="class_server")
module_server = pytest.fixture(_own_server, scope="module", name="module_server")


@pytest.fixture
def server(request):
    for node, _ in request.node.iter_markers_with_node("own_server"):
        return request.getfixturevalue("module_server" if isinstance(node, pytest.Module) else "class_server")
    return request.getfixturevalue("shared_server")


@pytest.fixture
def closing():
    with ExitStack() as stack:
        yield lambda thing: stack.callback(thing.close) and thing


@pytest.fixture
def new_client(server, closing):
    def new_client(role, *flags):
        client = OAuthClient(server, role, *flags)
        closing(client.http)
        return client

    return new_client


@pytest.fixture
def app(new_client):
    return new_client("app")


@pytest.fixture
def fleet(new_client):
    return new_client("device")


@pytest.fixture
def operator(server, _operators):
    return _operators.get(server) or _operators.setdefault(server, Operator(server))


@pytest.fixture(scope="session")
def _operators():
    return {}  # A login takes most of a second.


@pytest.fixture
def service():
    return unique("service")


@pytest.fixture
def new_receiver(closing):
    """Every JSON notification and V1-AE document that one gets is validated when the test ends."""
    receivers = []

    def new_receiver(**options):
        receivers.append(closing(Receiver(**options)))
        return receivers[-1]

    yield new_receiver
    for receiver in receivers:
        for request in list(receiver.requests):
            if "webhook-id" in request.headers and request.headers["Content-Type"] == "application/json":
                official.check_notification(request.body)
            elif request.headers["Content-Type"] == MEDIA_TYPE:
                v1ae_schema.check(request.raw)


@pytest.fixture
def callback(new_receiver):
    return new_receiver()


@pytest.fixture
def subscription(app, service, callback):
    return app.subscribe(service, callback.uri)


@pytest.fixture
def connect(server, fleet, closing):
    """Opens a connection without registering."""
    return lambda ue_id=None, token=fleet.token, **options: closing(Vehicle(server, token, ue_id, **options))


@pytest.fixture
def new_vehicle(connect, service):
    return lambda ue_id=None, **options: connect(ue_id, **options).register(service)


@pytest.fixture
def vehicle(new_vehicle):
    return new_vehicle()


@pytest.fixture
def assert_no_downlink(app, service, callback):
    return Downlinks(app, service, callback.uri)


@pytest.fixture
def assert_held_back(new_vehicle, assert_no_downlink):
    """For a vehicle whose window is full. Another's marker shows that the link has read all before it."""

    def assert_held_back(vehicle):
        assert_no_downlink(new_vehicle())
        assert vehicle.round_trip().pushed == []

    return assert_held_back


@pytest.fixture
def new_xml_vehicle(fleet, service, new_receiver):
    """A registered V1-AE vehicle."""
    return lambda ue_id=None, client=fleet, **options: XmlVehicle(
        client, new_receiver(), ue_id, **options
    ).register(service)


@pytest.fixture
def listen(server, app, closing):
    """Opens a resource's notification socket."""

    def listen(resource, token=app.token, link=server.link):
        uri = app.http.get(resource).json()["websockNotifConfig"]["websocketUri"]
        return closing(Listener(uri.replace(server.link, link), token))

    return listen


@pytest.fixture
def configure(app, callback):
    """Creates a dynamic group, and returns its groupId and its URI."""

    def configure(leader, **more):
        body = {"groupId": unique("group"), "definition": "lorries", "notifUri": callback.uri} | more
        return body["groupId"], app.create(
            CONFIGURATIONS, body | {"leaderId": getattr(leader, "ue_id", leader)}
        )

    return configure


@pytest.fixture
def add_remote(server, operator, tmp_path):
    """Enters a remote system for this test."""
    names = []

    def add_remote(kind, root, credentials=None, *flags):
        names.append(unique(kind))
        if credentials:
            (tmp_path / "remote.json").write_text(json.dumps(credentials))
            flags += ("--credentials", tmp_path / "remote.json")
        server.vae("addremote", names[-1], "--kind", kind, "--api-root", root, *flags)
        return names[-1]

    yield add_remote
    for row in server.rows("outbox.Remote", "pk", "name", "kind", "api_root", "serves", name__in=names):
        row["serves"] = "\n".join(row["serves"])
        operator.post(f"outbox/remote/{row.pop('pk')}/change/", **row)  # Without `enabled`.
