from typing import Any

from django.db import migrations


def add_states(apps: Any, schema_editor: Any) -> None:
    """Each member has been sent its group's frame, or has it waiting."""
    State, Holder, Member = (apps.get_model("devices", name) for name in ("State", "Holder", "Member"))
    for config in apps.get_model("dynamic_group", "GroupConfiguration").objects.filter(ended_at=None):
        frame = {
            "type": "group",
            "groupId": config.group_id,
            "definition": config.data["definition"],
            "leaderId": config.leader_id,
            "layer2GroupId": config.layer2_id,
        }
        state = State.objects.create(
            resource_id=config.pk,
            kind="dynamic_group.groupannouncement",
            frame=frame,
            version=1,
            group_id=config.group_id,
        )
        members = Member.objects.filter(group__resource=config.pk).values_list("ue_id", flat=True)
        Holder.objects.bulk_create([Holder(state=state, ue_id=each, version=1) for each in members], 1000)


class Migration(migrations.Migration):
    dependencies = [("dynamic_group", "0001_initial"), ("devices", "0004_add_states_and_area_events")]

    operations = [migrations.RunPython(add_states, migrations.RunPython.noop)]
