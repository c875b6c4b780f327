"""What earlier releases promised, kept in tests/promises/stored as one fact a line.

A new fact passes. One that has gone or changed fails, and the cure is in the product: those lines are never edited.
"""

from tests.support.peers import ROOT

STORED = ROOT / "tests/promises/stored"
_JSON_TYPES = {bool: "boolean", int: "number", float: "number", str: "string", list: "array", dict: "object"}


def assert_kept(name, facts):
    promised = (STORED / f"{name}.txt").read_text().splitlines()
    assert promised
    today = set(facts)
    assert [fact for fact in promised if fact not in today] == []


def fields(value, path=""):
    """The path and the type of everything in a JSON value, such as `.frames[].index number`."""
    if value is None:
        return
    if path:
        yield f"{path} {_JSON_TYPES[type(value)]}"
    if isinstance(value, dict):
        for key, item in value.items():
            yield from fields(item, f"{path}.{key}")
    elif isinstance(value, list):
        for item in value:
            yield from fields(item, f"{path}[]")
