import re
from collections import Counter

import pytest

from tests.support.shared import ROOT

pytestmark = pytest.mark.any_mode
MANUAL = sorted((ROOT / "docs").rglob("*.md"))
PAGES = [ROOT / "README.md", ROOT / "client/README.md", *MANUAL]


def prose(page):
    return re.sub(r"```.*?```", "", page.read_text(), flags=re.DOTALL)


def anchors(page):
    """As GitHub makes them."""
    headings = re.findall(r"^#+ (.+)", prose(page), re.MULTILINE)
    slugs = Counter(re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings)
    return {f"{slug}-{n}" if n else slug for slug, times in slugs.items() for n in range(times)}


def links(page):
    for link in re.findall(r"\]\(([^)\s]+)", prose(page)):
        if not re.match(r"\w+:", link):
            path, _, anchor = link.partition("#")
            yield link, (page.parent / path).resolve() if path else page, anchor


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_links_and_anchors_resolve(page):
    broken = [
        link
        for link, target, anchor in links(page)
        if not target.exists() or (anchor and anchor not in anchors(target))
    ]

    assert broken == []


def test_readme_leads_to_every_page():
    assert set(MANUAL) - {target for _, target, _ in links(ROOT / "README.md")} == set()


def test_pages_that_the_source_names_exist():
    sources = [path for name in ("apps", "benchmarks", "vaeproject") for path in (ROOT / name).rglob("*.py")]
    sources += [ROOT / "deploy/mosquitto.conf", ROOT / "deploy/vae.env.example"]
    named = {page for path in sources for page in re.findall(r"\bdocs/[\w/-]+\.md", path.read_text())}

    assert named
    assert {page for page in named if not (ROOT / page).exists()} == set()
