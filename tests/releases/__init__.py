import pytest

pytest.register_assert_rewrite("tests.releases.matching", "tests.releases.upgraded")
