"""SUMO and its scenario A10KW, both from the package eclipse-sumo."""

import asyncio
import contextlib
import importlib
import importlib.util
import os
import socket
import subprocess
import sys
from collections.abc import AsyncIterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import pyproj
from defusedxml import ElementTree

SCENARIO = "tools/game/A10KW"
# Its side roads are left empty, since they jam unless someone plays the game at their traffic lights.
ROUTES = ("passenger_mw", "truck_mw", "passenger_mwb", "truck_mwb")
START, END = 200, 1800  # Seconds. Both carriageways have filled by the start.
MIDDLE = ("264308374", "399250313", "151495040")  # Edges within the junction, to the north-west.
MISSING = """--sumo needs Eclipse SUMO, which takes about 500 MB. In the project's top folder, run:
  . .venv/bin/activate && pip install ".[sumo]"
"""


class SumoError(Exception):
    pass


class State(NamedTuple):
    lat: float
    lon: float
    speed: float
    heading: float
    edge: str


def find_sumo() -> Path:
    """Without importing it, which would point this process's pyproj at SUMO's data."""
    spec = importlib.util.find_spec("sumo")
    if not spec or not spec.origin or not (Path(spec.origin).parent / f"{SCENARIO}.sumocfg").exists():
        raise SumoError(MISSING.strip())
    return Path(spec.origin).parent


class Simulation:
    def __init__(self, traci: Any, connection: Any, network: Path) -> None:
        self._traci, self._sumo = traci, connection
        self._limits: Mapping[str, float] = {}
        self.time = START - 1
        self.cars: dict[str, State] = {}
        with network.open("rb") as file:
            location = next(each for _, each in ElementTree.iterparse(file) if each.tag == "location")
        self._offset = [float(each) for each in location.get("netOffset").split(",")]
        self._projection = pyproj.Proj(location.get("projParameter"))

    async def step(self, limits: Mapping[str, float]) -> None:
        """By one second. The cars in `limits` brake to that speed, and the others drive as they like."""
        try:
            self.cars = await asyncio.to_thread(self._step, limits)
        except (self._traci.FatalTraCIError, OSError) as error:
            raise SumoError(f"SUMO has ended: {error}") from None

    def _step(self, limits: Mapping[str, float]) -> dict[str, State]:
        vehicles, names = self._sumo.vehicle, self._traci.constants
        for name in self.cars:
            if limits.get(name) != self._limits.get(name):
                vehicles.setSpeed(name, limits.get(name, -1))
        self._limits = dict(limits)
        self.time += 1
        self._sumo.simulationStep(float(self.time))
        wanted = (names.VAR_POSITION, names.VAR_SPEED, names.VAR_ANGLE, names.VAR_ROAD_ID)
        present = set(vehicles.getIDList())
        for name in present - self.cars.keys():
            vehicles.subscribe(name, wanted)
        return {
            name: self._state(*(values[each] for each in wanted))
            for name, values in sorted(vehicles.getAllSubscriptionResults().items())
            if name in present
        }

    def _state(self, position: tuple[float, float], speed: float, heading: float, edge: str) -> State:
        lon, lat = self._projection(
            position[0] - self._offset[0], position[1] - self._offset[1], inverse=True
        )
        return State(round(lat, 7), round(lon, 7), speed, heading % 360, edge)  # As fine as a CAM tells it.


@contextlib.asynccontextmanager
async def running(home: Path, most_cars: int) -> AsyncIterator[Simulation]:
    sys.path.append(str(home / "tools"))
    traci, files = importlib.import_module("traci"), home / SCENARIO
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    options = {
        "configuration-file": f"{files}.sumocfg",
        "route-files": ",".join(f"{files}/osm.{name}.rou.xml" for name in ROUTES),
        "additional-files": files / "osm.poly.xml",  # Without those that write into the package.
        "max-num-vehicles": most_cars,
        "max-depart-delay": 5,
        "no-warnings": "true",
        "remote-port": port,
    }
    data = str(home / "data/proj")
    try:
        process = await asyncio.create_subprocess_exec(
            home / "bin/sumo",
            *(f"--{name}={value}" for name, value in options.items()),
            env=os.environ | {"SUMO_HOME": str(home), "PROJ_LIB": data, "PROJ_DATA": data},
            stdout=subprocess.DEVNULL,
            start_new_session=True,  # Ctrl-C is for us. SUMO also ends when our connection closes.
        )
    except OSError as error:
        raise SumoError(f"SUMO cannot be started: {error}") from None
    try:
        connection = None
        while not connection:
            if process.returncode is not None:
                raise SumoError(f"SUMO has ended with status {process.returncode}.")
            await asyncio.sleep(0.05)
            with contextlib.suppress(traci.FatalTraCIError):
                connection = traci.connect(port, numRetries=0, host="127.0.0.1")
        yield Simulation(traci, connection, files / "osm.net.xml")
    finally:
        with contextlib.suppress(ProcessLookupError):
            process.kill()
        await process.wait()
