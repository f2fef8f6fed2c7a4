import ast

import pytest
from django.apps import apps
from django.core.exceptions import ImproperlyConfigured

from apps.core.devices import kinds
from apps.core.devices.models import Delivery
from apps.core.runtime import declarations
from apps.core.runtime.declarations import ApiConfig
from apps.core.sbi.services import end_hooks
from tests.support.shared import ROOT

pytestmark = pytest.mark.any_mode
AS_WRITTEN = ("published", "address_kinds", "menu", "trace_permissions", "on_end")


def test_every_declared_name_exists():
    for what, default in vars(ApiConfig).items():
        if default == () and what not in AS_WRITTEN:
            assert declarations.listed(what), what
        elif default == {} and what not in ("signals", "area_listeners"):
            assert declarations.keyed(what), what
    assert end_hooks()


def test_every_kind_of_delivery_is_declared():
    proxies = {model for model in apps.get_models() if issubclass(model, Delivery) and model is not Delivery}

    assert proxies == {kind.model for kind in kinds.declared().values()}


def test_no_housekeeping_step_is_left_undeclared():
    declared = {
        step.__name__ for what in ("expiry", "purge", "erasure") for step in declarations.listed(what)
    }
    trees = [ast.parse(path.read_text()) for path in (ROOT / "apps").rglob("*.py")]
    written = {
        node.name
        for tree in trees
        for node in tree.body
        if isinstance(node, ast.FunctionDef) and node.name.startswith(("purge_", "erase_", "expire_"))
    }

    assert written - declared == set()


def test_misspelt_declaration_is_named():
    with pytest.raises(ImproperlyConfigured, match=r"Config\.inbund is nothing"):
        type("Config", (ApiConfig,), {"inbund": {}})
    with pytest.raises(ImproperlyConfigured, match=r"GeoConfig declares services\.nothing"):
        apps.get_app_config("geo").find("services.nothing")
