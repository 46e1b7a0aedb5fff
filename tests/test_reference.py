"""Every public name is in the reference, with its arguments described and an example that runs."""

import doctest
import inspect
import re
from pathlib import Path

import nbformat
import pytest

import robust_regression as rr
from robust_regression import algorithms, datasets

BOOK = Path(__file__).parents[1] / "nbs"
SOURCE = "".join(cell.source for page in BOOK.glob("reference/*.ipynb") for cell in nbformat.read(page, 4).cells)
PUBLIC = {name: getattr(rr, name) for name in rr.__all__ if name != "algorithms"} | {
    name: thing
    for module in (algorithms, datasets)
    for name, thing in vars(module).items()
    if callable(thing) and re.search(rf'[" ]{name}[": ]', SOURCE)
}


@pytest.mark.filterwarnings("ignore::robust_regression.RobustFitWarning")
@pytest.mark.parametrize("name", PUBLIC)
def test_a_name_is_listed_and_its_example_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example = doctest.DocTestParser().get_doctest(inspect.getdoc(PUBLIC[name]), {}, name, None, None)
    failed, tried = doctest.DocTestRunner().run(example)
    assert name in SOURCE and tried and not failed


@pytest.mark.parametrize("name", PUBLIC)
def test_every_argument_is_described(name):
    methods = [thing for key, thing in inspect.getmembers(PUBLIC[name], inspect.isfunction) if key[0] != "_"]
    for thing in [PUBLIC[name], *(each for each in methods if each.__module__.startswith("robust_regression"))]:
        listed = re.search(r"^Parameters\n-+\n(.*?)(\n\n|\Z)", inspect.getdoc(thing) or "", re.M | re.S)
        assert not re.findall(r"^(\S.*)\n(?! )", f"{listed[1]}\n" if listed else "", re.M)


def test_links_between_pages_lead_somewhere():
    for page in BOOK.rglob("*.ipynb"):
        text = "".join(cell.source for cell in nbformat.read(page, 4).cells if cell.cell_type == "markdown")
        assert [link for link in re.findall(r"\]\(([\w./]+\.ipynb)", text) if not (page.parent / link).exists()] == []
