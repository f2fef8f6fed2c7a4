import pytest

from apps.core.sbi import fields
from apps.core.sbi.problems import Problem
from apps.core.sbi.serializers import DataType
from apps.core.sbi.updates import Patch


class Needed(DataType):
    a = fields.String(required=True)


@pytest.mark.parametrize(
    ("patch", "result"),
    [
        ({"a": {"y": 2}}, {"a": {"x": 1, "y": 2}, "b": [1, 2]}),
        ({"a": {"x": None}, "b": [3]}, {"a": {}, "b": [3]}),
        ({"a": None, "c": None}, {"b": [1, 2]}),
        ({"b": {"x": {"y": None}}}, {"a": {"x": 1}, "b": {"x": {}}}),
    ],
)
def test_objects_are_merged_and_anything_else_is_replaced(patch, result):
    assert Patch().applied({"a": {"x": 1}, "b": [1, 2]}, patch) == result


def test_attribute_can_be_replaced_whole():
    stored = {"a": {"x": 1}, "b": {"x": 1}}

    assert Patch(whole=["a", "b"]).applied(stored, {"a": {"y": 2}}) == {"a": {"y": 2}, "b": {"x": 1}}


def test_patch_that_spoils_the_document_is_refused():
    with pytest.raises(Problem, match="/a is required"):
        Patch(result_type=Needed).applied({"a": "x"}, {"a": None})
