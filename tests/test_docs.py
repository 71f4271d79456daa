import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def links(page):
    return [to for to in re.findall(r"\]\(([^)\s]+)\)", page.read_text()) if "://" not in to]


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.M)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for link in links(page):
        name, _, anchor = link.partition("#")
        target = page.parent / name if name else page
        assert target.exists(), link
        assert not anchor or anchor in anchors(target), link


def test_the_readme_links_every_page():
    assert {f"docs/{page.name}" for page in PAGES[1:]} <= set(links(PAGES[0]))


@pytest.mark.parametrize("name", ["README.md", "docs/library.md"])
def test_the_examples_run_on_the_demos_files(ftm, name, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert ftm("demo", "--duration", 6).exit_code == 0
    for code in re.findall(r"```python\n(.*?)```", (ROOT / name).read_text(), re.S):
        exec(code, {})
        assert re.search(r"\d", capsys.readouterr().out)
