from packaging.requirements import Requirement

from tests.support.peers import ROOT
from tools import pins


def pinned(lines, python):
    requirements = map(Requirement, lines)
    chosen = (each for each in requirements if not each.marker or each.marker.evaluate({"python_version": python}))
    return [f"{each.name}{each.specifier}" for each in chosen]


def test_a_package_is_pinned_by_python_only_where_it_differs():
    lines = pins.merged({"3.9": {"a": "1", "b": "1"}, "3.10": {"a": "1", "b": "1"}, "3.11": {"a": "1", "b": "2"}})
    assert [pinned(lines, python) for python in ("3.9", "3.10", "3.11", "3.12")] == [
        ["a==1", "b==1"],
        ["a==1", "b==1"],
        ["a==1", "b==2"],
        ["a==1"],
    ]


def test_each_python_has_one_pin_of_each_package():
    lines = (ROOT / "constraints.txt").read_text().splitlines()
    names = sorted({Requirement(line).name for line in lines})
    for python in pins.PYTHONS:
        assert sorted(each.partition("==")[0] for each in pinned(lines, python)) == names
