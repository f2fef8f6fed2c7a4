import pytest

from tests.support.configurations import FRAMES, Place


@pytest.fixture
def place():
    return Place()


@pytest.fixture
def new_car(connect, service):
    """A vehicle that accepts every configuration frame."""

    def new_car(ue_id=None, link=None, services=None, **fields):
        return connect(ue_id, link=link).register(*services or [service], accepts=FRAMES, **fields)

    return new_car


@pytest.fixture
def car(new_car):
    return new_car()


@pytest.fixture
def seeing(new_client):
    """An application server with the right to positions."""
    return new_client("app", "--positions")


@pytest.fixture
def create(app, closing):
    """A resource that ends with the test, so that the workers do not keep reviewing it."""

    class Made:
        def __init__(self, client, uri):
            self.close = lambda: client.http.delete(uri)

    def create(path, body, client=app):
        closing(Made(client, uri := client.create(path, body)))
        return uri

    return create
