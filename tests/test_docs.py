"""The manual's examples and tutorial run, and its statements match the code."""

import ast
import re
import runpy
import shlex
from importlib import import_module
from pathlib import Path

import pytest
from PIL import Image

from artiq_pca.cli.main import main
from artiq_pca_analysis.cli import main as analyze

ROOT = Path(__file__).parents[1]
DOCS = ROOT / "docs"
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted(DOCS.glob("*.md"))]
BLOCK = re.compile(r"(?:<!-- ([^\n]*) -->\n)?^```(\S*)\n(.*?)^```", re.DOTALL | re.MULTILINE)
PROGRAMS = {"artiq-pca": main, "artiq-pca-analyze": analyze}


def read_text(page):
    return page.read_text("utf-8")


def run_blocks(page, languages):
    """Run the code blocks of `page` in order, in the working directory. Return their namespace."""
    namespace = {"__name__": "example"}
    for directive, language, source in BLOCK.findall(read_text(page)):
        if language == "python":
            compile(source, str(page), "exec")
        if directive.startswith("file: "):
            Path(directive.removeprefix("file: ")).write_text(source, "utf-8")
        elif directive.startswith("not run") or language not in languages:
            continue
        elif language == "python":
            exec(compile(source, str(page), "exec"), namespace)
        else:
            for program, *arguments in map(shlex.split, source.splitlines()):
                assert PROGRAMS[program](arguments) == 0, arguments
    return namespace


@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if "```python" in read_text(page) and page.name != "tutorial.md"],
    ids=lambda page: page.name,
)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run_blocks(page, {"python"})


def test_tutorial_recovers_simulated_lifetime(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    results = run_blocks(DOCS / "tutorial.md", {"sh", "python"})
    assert results["lifetime"].value == pytest.approx(20, rel=0.15)  # six standard errors
    assert Image.open("sort.gif").n_frames > 100
    assert "lifetime" in read_text(tmp_path / "report.html")
    assert "My first lab" in read_text(tmp_path / "lab.toml")
    assert "Example: measure the lifetime" in read_text(tmp_path / "repository" / "pca_example_lifetime.py")
    # The quoted output may differ in its numbers, but not in its words.
    printed = " ".join(re.findall("[a-z]+", capsys.readouterr().out))
    for directive, language, source in BLOCK.findall(read_text(DOCS / "tutorial.md")):
        for line in source.splitlines() if language == "text" and not directive else ():
            assert " ".join(re.findall("[a-z]+", line)) in printed


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_resolve_and_readme_lists_every_page(page):
    links = re.findall(r'(?:\]\(|src=")(?!https?:|#)([^)#"]+)', read_text(page))
    assert [link for link in links if not (page.parent / link).exists()] == []
    is_include_page = read_text(page).startswith("```{include}")
    assert page.name in read_text(ROOT / "README.md") or page.name == "README.md" or is_include_page


def test_troubleshooting_quotes_match_source_messages():
    files = [*(ROOT / "artiq_pca").rglob("*.py"), *(ROOT / "analysis").rglob("*.py")]
    nodes = (node for file in files for node in ast.walk(ast.parse(read_text(file))))
    messages = "\n".join(str(node.value) for node in nodes if isinstance(node, ast.Constant))
    symptoms = re.findall(r"^\|[^|]*", read_text(DOCS / "troubleshooting.md"), re.MULTILINE)
    quotes = re.findall(r'"([^"]+)"', "".join(symptoms))
    assert len(quotes) > 30
    assert [quote for quote in quotes if quote not in messages] == []


@pytest.mark.parametrize(
    "package", ["artiq_pca", "artiq_pca.experiments", "artiq_pca.study", "artiq_pca_analysis"]
)
def test_api_reference_lists_exactly_public_names(package):
    listed = re.findall(rf":: {package}\.(\w+)(?:\(\))?$", read_text(DOCS / "api-reference.md"), re.MULTILINE)
    assert sorted(listed) == sorted(import_module(package).__all__)
    assert [name for name in listed if f"`{name}`" not in read_text(DOCS / "api.md")] == []


def test_log_to_figure_example_writes_png(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    runpy.run_path(str(ROOT / "examples" / "log_to_figure.py"), run_name="__main__")
    assert (tmp_path / "repair.png").read_bytes().startswith(b"\x89PNG")
    assert "loss per transfer" in capsys.readouterr().out
