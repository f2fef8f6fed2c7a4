import pytest

from tests.support.parties import REQUIREMENTS


@pytest.fixture
def outcomes(new_receiver):
    receiver = new_receiver()
    receiver.results = lambda number: [body["result"] for body in receiver.wait_for(number)]
    return receiver


@pytest.fixture
def require(app, service, outcomes):
    def require(level, client=app, **more):
        body = {"serviceId": service, "appRequirement": {"serviceLevel": level}, "notifUri": outcomes.uri}
        return client.create(REQUIREMENTS, body | more)

    return require
