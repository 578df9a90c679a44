"""Every key of the schema is described, is in the manual, and is drawn by the audit."""

import re
from pathlib import Path

import pytest

from tests.audit.keys import drawn_keys, schema_keys, sections
from tests.audit.studies import draw

PAGES = sorted((Path(__file__).parents[2] / "docs").glob("*.md"))


def listed_keys():
    """The names in the first column of each table that is headed Key, Setting or the name of a section."""
    for page in PAGES:
        for table in re.findall(r"^\| (?:Key|Setting|`\[.*?\]`) \|.*\n((?:\|.*\n)+)", page.read_text("utf-8"), re.M):
            for row in table.splitlines():
                for code in re.findall(r"`(.*?)`", row.split("|")[1]):
                    yield from ((page.name, name) for name in re.findall(r"\b[a-z_]+\b", code.partition("=")[0]))


def test_every_key_has_a_description():
    bare = [
        f"{kind.__name__}.{key}"
        for kind in sections()
        for key, each in kind.model_fields.items()
        if not each.description
    ]
    assert sorted(bare) == []


def test_the_manuals_tables_list_every_key():
    listed = {name for _, name in listed_keys()}
    assert sorted(key for key in schema_keys() if key.partition(".")[2] not in listed) == []


def test_the_manuals_tables_list_no_other_key():
    known = {key.partition(".")[2] for key in schema_keys()}
    assert sorted({each for each in listed_keys() if each[1] not in known}) == []


@pytest.mark.slow
def test_every_key_has_a_strategy():
    missing = schema_keys()
    for seed in range(2000):
        if not (missing := missing - drawn_keys(draw(seed))):
            break
    assert sorted(missing) == [], "Draw these keys in tests/audit/."
