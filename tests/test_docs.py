"""The manual's links lead somewhere, and its lists are whole."""

import re
from dataclasses import fields
from pathlib import Path

import pytest

import hil
from hil.config.validation import known_keys
from hil.results import DeviceFigures, Signals

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def prose(page):
    return re.sub(r"```.*?```", "", page.read_text("utf-8"), flags=re.S)


def anchors(page):
    headings = re.findall(r"^#+ (.*)", prose(page), flags=re.M)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


def names_in(page):
    return set(re.findall(r"\w+", " ".join(re.findall(r"`([^`]+)`", prose(ROOT / "docs" / page)))))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_link_leads_to_a_file_and_a_heading(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", prose(page)):
        target = page.parent / path if path else page
        assert target.is_file(), path
        assert not anchor or anchor in anchors(target), f"{path}#{anchor}"


def test_the_readme_lists_every_page():
    assert {f"docs/{page.name}" for page in PAGES[1:]} <= set(
        re.findall(r"docs/[\w.-]+\.md", prose(PAGES[0]))
    )


@pytest.mark.parametrize(
    ("result", "page"),
    [
        (hil.RoundResult, "library.md"),
        (DeviceFigures, "library.md"),
        (Signals, "library.md"),
        (hil.Summary, "loop.md"),
        (hil.Aggregation, "aggregate.md"),
    ],
)
def test_every_field_of_a_result_is_listed(result, page):
    assert {field.name for field in fields(result)} <= names_in(page)


def test_every_configuration_key_is_listed():
    listed = names_in("configuration.md") | names_in("simulator.md") | {"version"}
    assert {key.rpartition(".")[2] for key in known_keys()} <= listed
