from typing import Any

from apps.access.v1ae.services import ROUTES
from apps.core.clients.principals import Principal
from apps.core.devices.models import Holder, Result
from apps.core.devices.services import groups, mentions, presence, states, targets
from apps.core.sbi.services import save_document
from apps.vae.frames import frame_of
from apps.vae.v2v_config.models import V2vConfiguration, V2vFrame

RELAYS = 3


def revise(
    principal: Principal, config: V2vConfiguration, document: dict[str, Any], request: dict[str, Any]
) -> None:
    """TS 23.286 clause 9.17.3.2."""
    groups.require_targets(principal, document)
    save_document(config, document)
    config.unwilling_ue_ids = []
    _publish(config, _relays([config])[0])


def review(configs: list[V2vConfiguration]) -> None:
    """Chooses again when a candidate comes, leaves or refuses."""
    configs = [each for each in configs if "canUeIds" in each.data]
    relays = {ue_id for each in configs for ue_id in each.relay_ue_ids}
    refusing = Holder.objects.filter(
        state__resource__in=configs, ue_id__in=relays, answer=Result.FAIL, missed=False
    )
    refusals = set(refusing.values_list("state__resource", "ue_id"))
    for each in configs:
        each.unwilling_ue_ids += [ue_id for ue_id in each.relay_ue_ids if (each.pk, ue_id) in refusals]
    for each, chosen in zip(configs, _relays(configs), strict=True):
        if chosen != each.relay_ue_ids:
            _publish(each, chosen)


def _relays(configs: list[V2vConfiguration]) -> list[list[str]]:
    """The first candidates that are targets, are there, and can be told that they are relays."""
    candidates = [list(dict.fromkeys(each.data.get("canUeIds", ()))) for each in configs]
    rows = presence.among(set().union(*candidates), presence.online(), "accepts", "route")
    able = {ue_id for ue_id, accepts, route in rows if "v2v" in accepts or route in ROUTES}
    searches = [
        targets.Search(each, each.target, able.intersection(own).difference(each.unwilling_ue_ids))
        for each, own in zip(configs, candidates, strict=True)
    ]
    return [
        [ue_id for ue_id in own if ue_id in found][:RELAYS]
        for own, found in zip(candidates, targets.find(searches), strict=True)
    ]


def _publish(config: V2vConfiguration, relays: list[str]) -> None:
    config.relay_ue_ids = relays
    config.save(update_fields=["relay_ue_ids", "unwilling_ue_ids"])
    names = {name: config.data.get(name) for name in ("groupId", "serviceId")}
    frame = frame_of("v2v", config, **names, relayUeIds=relays, qos=config.data.get("appQosReq"))
    states.publish(V2vFrame, config, frame, config.target)


def erase(ue_id: str) -> int:
    return mentions.erase(V2vConfiguration, ue_id)
