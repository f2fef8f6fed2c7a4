"""The link process."""

import asyncio
import signal
from collections.abc import Awaitable, Callable

import orjson
import uvloop
from aiohttp import web
from django.conf import settings

from apps.access.link import protocol, store
from apps.access.link.forwarder import Forwarder
from apps.access.link.handlers import LinkService
from apps.access.link.hub import Hub
from apps.access.mqtt.bridge import Bridge
from apps.access.websocket.devices import DeviceSockets
from apps.access.websocket.notifications import NotificationSockets
from apps.access.websocket.port import Port
from apps.core.outbox.subscribers import SOCKETS_PATH
from apps.core.runtime import declarations
from apps.core.runtime.database.dbthread import DatabaseThread
from apps.core.runtime.monitoring import metrics
from apps.core.runtime.processes import heartbeats
from apps.core.sbi import problems
from apps.core.sbi.problems import Problem


def serve() -> None:
    metrics.flush_in_background()
    uvloop.run(_serve())


async def _serve() -> None:
    database = DatabaseThread()
    hub = Hub(database, await database.run(store.Reader))
    devices, notifications = DeviceSockets(hub), NotificationSockets(hub)
    services: list[LinkService] = [make(hub) for make in declarations.listed("link_services")]
    protocol.handlers()  # A wrong declaration ends the start, and no frame waits for an import.
    port = Port()
    app = web.Application(middlewares=[port.note_request, _problem_details])
    app.router.add_get("/link/v1", devices.handle)
    app.router.add_get(SOCKETS_PATH + "/{resource}", notifications.handle)
    app.add_routes([route for service in services for route in service.routes])
    app.router.add_get("/healthz", _healthz)
    runner = web.AppRunner(
        app, access_log=None, shutdown_timeout=3, keepalive_timeout=settings.VAE_BODY_TIMEOUT
    )
    await runner.setup()
    listener = await port.listen(runner)

    stop = asyncio.Event()
    for number in (signal.SIGTERM, signal.SIGINT):
        asyncio.get_running_loop().add_signal_handler(number, stop.set)
    # If one of these fails, the group ends the process, and the supervisor starts a sound one.
    async with asyncio.TaskGroup() as group:
        group.create_task(hub.run())
        group.create_task(notifications.run())
        group.create_task(hub.relay.run(stop))
        group.create_task(Forwarder(hub.relay).run(stop.is_set))
        if bridge := Bridge(hub) if settings.VAE_MQTT_URL else None:
            group.create_task(bridge.run())
        for service in services:
            group.create_task(service.run(stop))
        await stop.wait()
        if bridge:
            bridge.stop()
        listener.close()
        await devices.drain()
        notifications.close_all()
        hub.stop()
    await runner.cleanup()
    await database.run(heartbeats.sign_off)
    await database.close()


async def _healthz(request: web.Request) -> web.Response:
    return web.json_response({"status": "ok"})


@web.middleware
async def _problem_details(
    request: web.Request, handler: Callable[[web.Request], Awaitable[web.StreamResponse]]
) -> web.StreamResponse:
    try:
        return await handler(request)
    except web.HTTPClientError as error:
        detail = f"This is the device link, at /link/v1. The APIs are at {settings.VAE_API_ROOT}."
        problem = Problem(error.status, detail, headers={"Allow": "GET"} if error.status == 405 else None)
    except Problem as error:
        problem = error
    body = orjson.dumps(problem.details())
    return web.Response(
        body=body, status=problem.status, headers=problem.headers, content_type=problems.MEDIA_TYPE
    )
