"""The manual's code runs, its reference is complete, and its links lead somewhere."""

import inspect
import re
from functools import cached_property
from importlib import import_module
from pathlib import Path

import pytest

from wlcp_plugin.backends import registry

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
CODE = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)
# A block of text that directly follows a block of code is what that code prints.
OUTPUT = re.compile(r"\n\n```text\n(.*?)^```", re.DOTALL | re.MULTILINE)
PACKAGES = ["wlcp_plugin", "wlcp_plugin.pyomo", "wlcp_plugin.cvxpy"]
# Only the package makes these, so their constructors are not public.
RETURNED = {
    *("Complements", "Equilibrium", "Errors", "Failure", "Iteration", "Monitor", "NamedWLCP"),
    *("Report", "Result", "Row", "Status", "Verdict"),
}
# The translation's own members.
INTERNAL = {"NamedWLCP.of", "Complements"}


def stripped_lines(text):
    return [line.rstrip() for line in text.splitlines()]


@pytest.mark.parametrize(
    "page", [page for page in PAGES if CODE.search(page.read_text("utf-8"))], ids=lambda p: p.name
)
def test_the_code_on_a_page_runs_and_prints_what_is_quoted(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "Agg")
    monkeypatch.setattr(registry, "_loaded", {})
    namespace = {"__name__": "__main__"}
    text = page.read_text("utf-8")
    for block in CODE.finditer(text):
        exec(compile(block[1], page.name, "exec"), namespace)
        printed = capsys.readouterr().out
        quoted = OUTPUT.match(text, block.end())
        if quoted:
            assert stripped_lines(printed) == stripped_lines(quoted[1])


def reference(package):
    """The rows of the package's section in the API reference, by the name that each starts with."""
    sections = (ROOT / "docs/api.md").read_text("utf-8").split("\n## ")
    (section,) = (section for section in sections if section.startswith(f"`{package}`"))
    return {row[1]: row[0] for row in re.finditer(r"^\| `([\w.]+).*", section, re.MULTILINE)}


def call(name, function):
    """The signature as the reference writes it, without `self` and annotations."""
    parameters = inspect.signature(function).parameters.values()
    bare = [p.replace(annotation=p.empty) for p in parameters if p.name != "self"]
    return f"`{name}{inspect.Signature(bare)}`".replace("'", '"')


def members(kind):
    bases = [base for base in kind.__mro__ if base.__module__.startswith("wlcp_plugin")]
    return {name for base in bases for name in vars(base) if not name.startswith("_")}


@pytest.mark.parametrize("package", PACKAGES)
def test_the_reference_has_every_public_name_and_parameter(package):
    module, rows = import_module(package), reference(package)
    assert {name for name in rows if "." not in name} == set(module.__all__)
    for name in module.__all__:
        item = getattr(module, name)
        is_class = inspect.isclass(item)
        is_built = is_class and name not in RETURNED and not issubclass(item, Exception)
        if inspect.isfunction(item) or is_built:
            assert call(name, item) in rows[name]
        if not is_class or name in INTERNAL:
            continue
        inherited = members(module.WLCP) if name == "NamedWLCP" else set()
        for member in members(item) - inherited:
            path, value = f"{name}.{member}", getattr(item, member)
            if path in INTERNAL:
                continue
            if inspect.isroutine(value) and not isinstance(value, cached_property):
                assert call(path, value) in rows[path]
            else:
                assert f"`{member}`" in rows[name], path


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text("utf-8"), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    prose = CODE.sub("", page.read_text("utf-8"))
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", prose):
        target = page.parent / path if path else page
        assert target.exists(), path
        assert not anchor or anchor in anchors(target), anchor


def test_the_readme_lists_every_page():
    readme = PAGES[0].read_text("utf-8")
    assert [page.name for page in PAGES[1:] if f"(docs/{page.name})" not in readme] == []
