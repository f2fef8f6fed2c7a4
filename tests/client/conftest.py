"""The library's tests are coroutines. Each must leave no task behind, and no exception unseen."""

import asyncio
import functools
import gc
import inspect

import pytest

from tests.support.parties import unique
from vaeclient import Application, Client, Credentials, Vehicle, Webhook

LIMIT = 120  # It only ends a failed test.


def pytest_pyfunc_call(pyfuncitem):
    if not inspect.iscoroutinefunction(pyfuncitem.obj):
        return None
    names = inspect.signature(pyfuncitem.obj).parameters

    async def run():
        unseen = []
        asyncio.get_running_loop().set_exception_handler(lambda _, context: unseen.append(context))
        async with asyncio.timeout(LIMIT):
            await pyfuncitem.obj(**{name: pyfuncitem.funcargs[name] for name in names})
        await asyncio.sleep(0)
        gc.collect(1)
        assert (asyncio.all_tasks() - {asyncio.current_task()}, unseen) == (set(), [])

    asyncio.run(run())
    return True


@pytest.fixture
def client_of(server):
    def client_of(party, **options):
        credentials = Credentials(**party.credentials, signing_secret=party.signing_secret or "")
        defaults = {"api": server.api, "link": server.link, "ca": server.tls, "longest_pause": 0.5}
        return Client(credentials, **defaults | options)

    return client_of


@pytest.fixture
def new_car(client_of, fleet, service):
    def new_car(ue_id=None, client=None, **options):
        return Vehicle(
            ue_id or unique("car"), client or client_of(fleet), **{"services": [service]} | options
        )

    return new_car


@pytest.fixture
def new_centre(client_of, app):
    def new_centre(client=None, **options):
        return Application(app.name, client or client_of(app), **options)

    return new_centre


@pytest.fixture(params=[None, Webhook()], ids=["websocket", "http"])
def either_centre(request, new_centre):
    return functools.partial(new_centre, webhook=request.param)
