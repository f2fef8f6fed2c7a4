"""What each app brings. Its `apps.py` declares that, and the roles read the declarations.

A name such as "frames.join" is looked up in the app's own folder, when a role first needs it.
"""

from collections.abc import Mapping, Sequence
from functools import cache
from typing import Any, NamedTuple

from django.apps import AppConfig, apps
from django.core.exceptions import ImproperlyConfigured
from django.utils.module_loading import import_string

Names = Sequence[str]
NamesByKey = Mapping[str, str]


class RemoteKind(NamedTuple):
    """A kind of system that the operator can enter."""

    label: str
    needs: Mapping[str, str] = {}  # Fields that must be filled in, each with the message if it is not.
    has_devices: bool = False  # Devices can be bound to it.
    probe: str = ""  # A path of its API that the console's Test may GET. It can name `{settings.X}`.


class MenuEntry(NamedTuple):
    section: str
    title: str
    model: str  # Its list is the page.
    icon: str = ""  # A Material Symbols name.


class ApiConfig(AppConfig):
    """docs/contributors/add-an-api.md has an example. A model is named as `app_label.Model`."""

    default = False

    # REST
    urls: str | None = None  # The prefix under which its `urls.py` is served.
    published: Sequence[str] = ()  # The names of its APIs that a CAPIF core lists.
    grouped: NamesByKey = {}  # By a path's pattern: what serves many POSTs at once. See `runtime.calls`.
    token_readers: Names = ()  # Each turns another issuer's JWT into a `Principal`, or returns None.

    # Devices
    inbound: NamesByKey = {}  # By frame type: its handler. See `link.handlers`.
    # By attribute of `subscribe`: a service of sender, value and wish, or a `Batched` one for many.
    subscribable: NamesByKey = {}
    outbound: Names = ()  # `DeliveryKind`s.
    address_kinds: Sequence[str] = ()  # Those of its deliveries that are not for devices.
    v1ae: NamesByKey = {}  # By element name, in lower case: its procedure.
    link_services: Names = ()  # Each makes a `LinkService` from the hub.
    area_listeners: NamesByKey = {}  # By model of the watching resource: it gets a list of `Crossing`s.

    # Other systems
    notification_kinds: NamesByKey = {}  # By stored kind: its `Style`, unless that is a plain POST of JSON.
    archives: Sequence[str] = ()  # Models that its sent notifications move to. See `ArchivePage`.
    remote_kinds: Mapping[str, RemoteKind] = {}

    # The life of its rows. Each step handles one batch, and returns its size.
    on_end: Sequence[tuple[str, str]] = ()  # A resource's model, and what else stops in that transaction.
    signals: NamesByKey = {}  # By a signal's whole path: its receiver.
    expiry: Names = ()  # Steps that run every second.
    purge: Names = ()
    erasure: Names = ()  # Each takes a ueId, and returns the number of records that it removed.
    limits: Names = ()
    area_uses: Names = ()  # `AreaUse`s: its rows that name a loaded area.

    # The console
    menu: Sequence[MenuEntry] = ()
    map_layers: Names = ()
    headlines: Names = ()  # Each returns a `Figure` for the dashboard.
    traffic: NamesByKey = {}  # By column of `Sample`: the `Traffic` that it counts.
    trace: Names = ()  # Each takes a search term, and yields `Story`s.
    stories: NamesByKey = {}  # By a delivery's model: its `Story`, where the general one will not do.
    trace_permissions: Sequence[str] = ()

    def __init_subclass__(cls) -> None:
        cls.default = True  # Django then picks it, and not the base class that its module has imported.
        known = {*dir(ApiConfig), "name", "label", "verbose_name", "path"}
        for name in vars(cls):
            if name not in known and not name.startswith("_") and not callable(getattr(cls, name)):
                raise ImproperlyConfigured(f"{cls.__qualname__}.{name} is nothing that an app can declare.")

    def ready(self) -> None:
        for signal, receiver in self.signals.items():
            import_string(signal).connect(self.find(receiver))

    def find(self, name: str) -> Any:
        try:
            return import_string(f"{self.name}.{name}")
        except ImportError as error:
            raise ImproperlyConfigured(f"{type(self).__qualname__} declares {name}: {error}") from error


def configs() -> list[ApiConfig]:
    """In the order of INSTALLED_APPS."""
    return [config for config in apps.get_app_configs() if isinstance(config, ApiConfig)]


def values(what: str) -> list[Any]:
    """What all apps declare, as it is written."""
    return [value for config in configs() for value in getattr(config, what)]


@cache
def listed(what: str) -> list[Any]:
    """What all apps name."""
    return [config.find(name) for config in configs() for name in getattr(config, what)]


@cache
def keyed(what: str) -> dict[str, Any]:
    """What all apps name, by key. No two may use the same."""
    found: dict[str, Any] = {}
    for config in configs():
        for key, name in getattr(config, what).items():
            if key in found:
                raise ImproperlyConfigured(f"Two apps declare {key} in {what}. The second is {config.name}.")
            found[key] = config.find(name) if isinstance(name, str) else name
    return found
