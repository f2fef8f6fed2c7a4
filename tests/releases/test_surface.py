"""A program that was written against a release keeps working."""

import pytest

from tests.releases import surface
from tests.releases.compatibility import COMPARE, SPOKEN, assert_kept
from tests.releases.conversation import server_frames
from tests.releases.recordings import RELEASES, read

pytestmark = pytest.mark.any_mode
each_release = pytest.mark.parametrize("release", RELEASES)


@pytest.fixture(scope="module")
def present(tmp_path_factory):
    paths = {path for release in RELEASES for path in read(release, "surface")["Python names"]}
    return surface.describe(tmp_path_factory.mktemp("surface"), paths)


@pytest.mark.parametrize(("release", "commit"), [("v1", "a4ed53a"), ("v2", "62e4a39")])
def test_each_release_is_recorded(release, commit):
    assert read(release, "release")["commit"].startswith(commit)
    assert release in RELEASES


@each_release
@pytest.mark.parametrize("section", [section for section in COMPARE if section != SPOKEN])
def test_what_was_released_is_still_there(release, section, present):
    assert_kept(release, section, present[section])


@each_release
def test_the_servers_frames_keep_their_fields(release, server):
    assert_kept(release, SPOKEN, server_frames(server))


@each_release
def test_released_migrations_are_unchanged(release):
    present = surface.migrations()

    assert [
        path for path, sha256 in read(release, "release")["migrations"].items() if present.get(path) != sha256
    ] == []
