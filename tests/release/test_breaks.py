"""The comparison of the two builds notices each kind of break, and lets additions pass."""

import click
import pytest

from tests.release import breaks, probe


def old(a, b=1, *, c=2): ...


async def awaited(a, b=1, *, c=2): ...


@pytest.mark.parametrize(
    ("new", "is_broken"),
    [
        (old, False),
        (lambda a=0, b=1, c=2, d=3: None, False),
        (lambda a, b, *, c=2: None, True),
        (lambda x, b=1, *, c=2: None, True),
        (lambda a, c=2, b=1: None, True),
        (lambda a, *, b=1, c=2: None, True),
        (lambda a, /, b=1, *, c=2: None, True),
        (lambda a, b=1: None, True),
        (lambda a, b=1, *, c=2, d: None, True),
        (awaited, True),
        (7, True),
    ],
)
def test_signatures(new, is_broken):
    found = list(breaks.in_python({"f": probe.facts_of(old)}, {"f": probe.facts_of(new)}))
    assert bool(found) == is_broken


def test_a_lost_name_key_or_base():
    before = {"gone": {}, "kinds": probe.facts_of({"a": 1}), "error": probe.facts_of(KeyError)}
    after = {"kinds": probe.facts_of({"b": 1}), "error": probe.facts_of(ValueError)}
    assert list(breaks.in_python(before, after)) == [
        "gone is gone",
        "kinds has lost a from its keys",
        "error has lost LookupError from its bases",
    ]


def option(*spellings, choices="ab", **settings):
    return click.Option(spellings, type=click.Choice(choices), **{"multiple": True} | settings)


@pytest.mark.parametrize(
    ("parameters", "complaint"),
    [
        ([option("-k", "--kind", choices="abc"), option("--more")], None),
        ([option("--kind")], "-k is gone"),
        ([option("-k", "--kind", choices="a")], "fewer values"),
        ([option("-k", "--kind", multiple=False)], "repeated"),
        ([option("-k", "--kind", nargs=2)], "number of values"),
        ([option("-k", "--kind", required=True)], "now required"),
        ([option("-k", "--kind"), click.Argument(["file"])], "argument 1 is now required"),
    ],
)
def test_flags(parameters, complaint):
    before, after = (
        {"rrnc": probe.parameters_of(click.Command("rrnc", params=given))}
        for given in ([option("-k", "--kind")], parameters)
    )
    found = "\n".join(breaks.in_commands(before, after))
    assert complaint in found if complaint else not found
