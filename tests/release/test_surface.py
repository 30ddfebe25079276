"""Each released command, flag and Python name is still there. The old build lists them."""

import ast
import json
import re
from pathlib import Path

from tests.deploy.tools import ROOT, run
from tests.release import breaks
from tests.release.builds import CURRENT

PROBE = Path(__file__).with_name("probe.py")
API = ("rrnc_net", "rrnc_net.testing")
ATTACKS = "rrnc_net.lab.attacks"
API_PAGES = ("python.md", "attacks.md")


def probe(build, *arguments):
    return json.loads(run(*build.python, PROBE, *arguments).stdout)


def manual(build):
    pages = [build.tree / "README.md", *sorted(build.tree.glob("docs/*.md"))]
    return "\n".join(page.read_text() for page in pages)


def test_commands_and_flags(release):
    old = probe(release, "commands")
    assert "--watch" in old["rrnc source"]
    assert sorted(breaks.in_commands(old, probe(CURRENT, "commands"))) == []


def test_python_names_and_signatures(release):
    docs = "".join((release.tree / "docs" / page).read_text() for page in API_PAGES)
    modules = sorted({*API, *re.findall(r"(?:from|import) (rrnc_net[\w.]*)", docs)})
    code = " ".join(re.findall(r"```.*?```|`.*?`", docs, re.DOTALL))
    spoken_of = set(re.findall(r"\w+", code))

    def is_public(name):
        """A name of the API or of an attack module, or one that the docs use."""
        module, _, path = name.partition(":")
        top, _, member = path.partition(".")
        if module in API and top != "Network":  # of which the docs list the public members
            return True
        if member:
            return re.search(rf"`{top}`.*`{member}`|\b{top.lower()}\.{member}\b", docs)
        return module in API or module.startswith(ATTACKS) or top in spoken_of

    names = list(filter(is_public, probe(release, "names", *modules)))
    old = probe(release, "describe", *names)
    assert old.keys() == set(names)
    samples = "rrnc_net:Source.send_path", "rrnc_net.lab.attacks.tampering:Pollute"
    members = "rrnc_net:UndeliveredError.failures", "rrnc_net:Network.sinks"
    assert {*samples, *members} <= old.keys()
    assert list(breaks.in_python(old, probe(CURRENT, "describe", *names))) == []


def test_modules_that_the_docs_run(release):
    modules = set(re.findall(r"python -m ([\w.]+)", manual(release)))
    installed = {name for name in modules if name.startswith("rrnc_net")}
    assert installed
    for module in "rrnc_net", *installed:
        old, new = (
            set(
                re.findall(r"(?<!\S)--?\w[\w-]*", run(*build.python, "-m", module, "--help").stdout)
            )
            for build in (release, CURRENT)
        )
        assert set() < old <= new, module
    for module in modules - installed:  # these run from a checkout
        path = ROOT / module.replace(".", "/")
        assert path.with_suffix(".py").exists() or (path / "__main__.py").exists(), module


def syntax(build):
    for file in build.package.rglob("*.py"):
        yield from ast.walk(ast.parse(file.read_text()))


def texts(nodes):
    return {n.value for n in nodes if isinstance(n, ast.Constant) and isinstance(n.value, str)}


def test_drop_reasons_and_environment_variables(release):
    """No run provokes every reason, so they are read where the release counts or raises them."""
    old = {text for text in texts(syntax(release)) if re.fullmatch(r"RRNC_\w+", text)}
    for node in syntax(release):
        match node:
            case ast.Call(func=at, args=[*given]) | ast.Subscript(value=at, slice=given):
                if re.search(r"(drops?|PeerError)$", ast.unparse(at)):
                    parts = given if isinstance(given, list) else [given]
                    found = texts(inner for part in parts for inner in ast.walk(part))
                    old |= {text for text in found if re.fullmatch(r"[a-z-]+", text)}
    assert {"RRNC_KERNEL", "malformed", "already-decoded", "invented-stage"} <= old
    assert old - texts(syntax(CURRENT)) == set()
