"""Indexes that are changed step by step."""

import random

import pytest
import shapely
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from apps.access.link.crossings import Crossings
from apps.core.geo import circles, layers, quadkeys, services
from apps.core.geo.models import Area
from apps.core.geo.whereabouts import AreaIndex

pytestmark = pytest.mark.any_mode

NAMES = [f"{prefix}{number}" for prefix in ("watched:", "area-") for number in range(60)]


def triangle(chance):
    x, y, size = (chance.randint(1, 12) / 2048 for _ in range(3))
    return shapely.Polygon([(x, y), (x + size, y), (x, y + size)])


@pytest.mark.django_db
@settings(max_examples=10, suppress_health_check=[HealthCheck.too_slow])
@given(st.integers(0, 1000))
def test_updated_index_agrees_with_a_rebuilt_one_and_leaves_the_old_one_alone(seed):
    chance = random.Random(seed)
    Area.objects.all().delete()
    services.save_areas({name: triangle(chance) for name in chance.sample(NAMES, chance.choice([0, 110]))})
    places = [(chance.randint(0, 40) / 4096, chance.randint(0, 40) / 4096) for _ in range(25)]
    index = AreaIndex(Area.objects.all())
    for _ in range(25):
        before = [index.locate(*place) for place in places]
        changed = chance.sample(NAMES, chance.choice([1, 1, 2, 3, 9]))
        services.delete_all_unlisted(changed)
        services.save_areas({name: triangle(chance) for name in changed if chance.random() < 0.6})

        old, index, rebuilt = index, index.updated(changed), AreaIndex(Area.objects.all())

        assert dict(index.shapes) == dict(rebuilt.shapes)
        watched = sorted(name for name in rebuilt.shapes if name.startswith("watched:"))
        assert sorted(view := index.starting_with("watched:")) == watched
        assert (len(view), len(index.shapes)) == (len(watched), Area.objects.count())
        near = index.touches(changed)
        for (lat, lon), earlier in zip(places, before, strict=True):
            found = index.locate(lat, lon)
            assert found == rebuilt.locate(lat, lon)
            assert found.names == {n for n, s in rebuilt.shapes.items() if shapely.intersects_xy(s, lon, lat)}
            assert found == earlier or near(lat, lon)
            assert old.locate(lat, lon) == earlier


class Name(str):
    """Counts how often any loaded area is handled."""

    uses = 0

    def __hash__(self):
        Name.uses += 1
        return super().__hash__()

    def startswith(self, prefix):
        Name.uses += 1
        return super().startswith(prefix)


@pytest.mark.django_db
def test_hazards_and_zones_cost_the_same_among_few_areas_and_many(monkeypatch):
    indexed, built = [], layers.Layer.__init__

    def counting(layer, entries, below=None):
        indexed.append(len(entries))
        built(layer, entries, below)

    monkeypatch.setattr(layers.Layer, "__init__", counting)
    work = []
    for loaded in (1000, 20_000):
        square = shapely.box(5, 5, 6, 6)
        index = AreaIndex(Area.objects.none(), {Name(f"area-{number}"): square for number in range(loaded)})
        crossings, live = Crossings(None, index), []
        indexed.clear()
        Name.uses = 0
        for step in range(100):
            live.append(services.add_unlisted(shapely.box(0, 0, 1, 1), "watched:" if step % 2 else "shape:"))
            changed = [live[-1]]
            if len(live) > 30:
                changed.append(live.pop(0))
                services.delete_unlisted(changed[-1])
            crossings.follow(index := index.updated(changed))
            assert index.touches(changed)(0.5, 0.5)
            assert index.locate(0.5, 0.5).names == set(live)
        work.append(sum(indexed))
        assert (Name.uses, len(crossings.watched)) == (0, 15)

    assert work[0] == work[1] < 2000


@settings(max_examples=40)
@given(
    st.sampled_from([(48.1, 11.5), (0, 0), (-16.8, 179.9999), (85.05, 10), (89.9, -170), (-85.2, 0)]),
    st.sampled_from([5, 100, 3000, 400_000]),
    st.integers(0, 1000),
)
def test_circle_index_agrees_with_measuring_each_circle(centre, radius, seed):
    chance, index, live = random.Random(seed), circles.CircleIndex(), {}

    def place():
        lat, lon = (each + chance.uniform(-1.5, 1.5) * radius / 111_000 for each in centre)
        return max(-90, min(lat, 90)), (lon + 180) % 360 - 180

    places = [place() for _ in range(20)]
    for step in range(20):
        if live and chance.random() < 0.3:
            index.remove(name := chance.choice(list(live)), live.pop(name))
        else:
            live[str(step)] = circles.Circle(*place(), radius * chance.uniform(0.3, 2))
            index.add(str(step), live[str(step)])
        for lat, lon in places:
            expected = sorted(name for name, circle in live.items() if circle.holds(lat, lon))
            assert sorted(index.around(lat, lon, quadkeys.tile_at(lat, lon))) == expected


def test_look_up_among_many_circles_measures_only_those_whose_border_is_near(monkeypatch):
    index, measured, holds = circles.CircleIndex(), [], circles.Circle.holds
    for number in range(2000):  # One each 2.5 m.
        index.add(str(number), circles.Circle(48, 11 + number * 2.5 / 74_600, 100))
    monkeypatch.setattr(circles.Circle, "holds", lambda *given: measured.append(1) or holds(*given))

    found = list(index.around(48, 11.03, quadkeys.tile_at(48, 11.03)))

    assert (len(found), len(measured) < 35) == (80, True)
