"""The manual documents every option, flag and message key, and its internal links resolve."""

import dataclasses
import re
from pathlib import Path

import pytest
from gnuradio.mskai.core.result import ALL_FLAGS
from gnuradio.mskai.messages.reports import FIELD_SPECS
from gnuradio.mskai.stream.settings import EstimatorSettings

ROOT = Path(__file__).parents[1]
PAGES = sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")])


def find_table_identifiers(*pages):
    """Return the identifiers in backticks in the tables of `pages`."""
    rows = [line for page in pages for line in (ROOT / "docs" / page).read_text().splitlines() if line.startswith("|")]
    return set(re.findall(r"`(\w+)`", " ".join(rows)))


def find_anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def test_estimator_tables_list_all_options_and_flags():
    assert {*ALL_FLAGS, *(field.name for field in dataclasses.fields(EstimatorSettings))} - find_table_identifiers(
        "estimator.md"
    ) == set()


def test_tables_list_all_message_keys():
    assert (
        FIELD_SPECS.keys()
        - find_table_identifiers(
            "estimator.md", "maps.md", "calibration.md", "outputs.md", "tracks.md", "locating.md", "station.md"
        )
        == set()
    )


def test_boot_service_sets_array_size_and_only_existing_options():
    (command,) = re.findall(r"^ExecStart=.*kraken_v2_headless.py(.*)", (ROOT / "docs/hunting.md").read_text(), re.M)
    options = {name.replace("-", "_") for name in re.findall(r"--([\w-]+)", command)}
    example = (ROOT / "examples/krakensdr_v2_headless.grc").read_text()
    assert {"freq_mhz", "radius_m"} <= options <= set(re.findall(r"name: (\w+)\n  id: parameter\n", example))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_internal_links_resolve(page):
    broken_links = []
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        if not target.exists() or (anchor and anchor not in find_anchors(target)):
            broken_links.append(f"{path}#{anchor}")
    assert broken_links == []
