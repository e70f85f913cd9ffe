"""The manual runs, its links lead somewhere, and it describes this code."""

import ast
import re
import runpy
from pathlib import Path

import pytest

import fastenkf

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
# These have shell blocks between their Python ones, and tests of their own.
WITH_COMMANDS = ("files.md", "observation-files.md", "ocean.md")


def python_blocks(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if python_blocks(page) and page.name not in WITH_COMMANDS],
    ids=lambda page: page.name,
)
def test_the_code_blocks_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "__main__"}
    for block in python_blocks(page):
        exec(compile(block, str(page), "exec"), namespace)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files_and_headings(page):
    for target, anchor in re.findall(r"\]\(([\w./-]*)#?([\w-]*)\)", page.read_text("utf-8")):
        path = page.parent / target if target else page
        assert path.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text("utf-8"), re.MULTILINE)
            assert anchor in [
                re.sub(r"[^\w -]", "", one).lower().replace(" ", "-") for one in headings
            ]


def test_the_api_reference_is_current():
    from dapper_host import dapper  # the script imports DAPPER, whose side effects this contains

    script = runpy.run_path(str(ROOT / "docs" / "make_api.py"))
    pages = script["PAGE"].read_text("utf-8"), script["reference"]()
    # The page shows the signatures under DAPPER 1.7; later versions make some keyword-only.
    differs = () if dapper.__version__.startswith("1.7") else ("fastenkf.compat.dapper",)
    written, current = (
        [s for s in page.split("\n## ") if not s.startswith(differs)] for page in pages
    )
    assert written == current


def test_every_exported_name_exists():
    assert set(fastenkf._HOMES) < set(fastenkf.__all__)
    assert all(getattr(fastenkf, name).__doc__ for name in fastenkf.__all__)


def test_imports_point_down_the_table_of_layers():
    text = (ROOT / "docs" / "architecture.md").read_text("utf-8")
    rows = re.findall(
        r"^\| (`.*?) \|", text.partition("## Layers")[2].partition("##")[0], re.MULTILINE
    )
    depth = {name: k for k, row in enumerate(rows) for name in re.findall(r"`(\w+)", row)}
    source = ROOT / "src" / "fastenkf"
    assert [path.name for path in source.glob("[!_]*.py")] == []
    upward = []
    for path in set(source.rglob("*.py")) - set(source.glob("__*__.py")):
        own = path.relative_to(source).parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("fastenkf"):
                used = [*node.module.split("."), node.names[0].name][1]
                if depth.get(used, 0) < depth[own]:
                    upward.append(f"{path.relative_to(source)} imports {used}")
    assert upward == []
