"""Coverage-guided fuzzing: `python -m tests.fuzz.by_atheris TARGET [libFuzzer's options]`."""

import sys

import atheris

with atheris.instrument_imports(include=["rrnc_net"]):
    from tests.fuzz import targets, twins

NAMES = "parsers", "neighbour", "guard", "insider", "witness"
TARGETS = {name: getattr(targets, name) for name in NAMES} | {"twins": twins.twins}

if __name__ == "__main__":
    if len(sys.argv) < 2 or sys.argv[1] not in TARGETS:
        sys.exit(f"name a target: {', '.join(TARGETS)}")
    target = TARGETS[sys.argv.pop(1)]
    # A script is useless until it is long, so libFuzzer must not start with short ones.
    atheris.Setup([sys.argv[0], "-len_control=0", "-max_len=1024", *sys.argv[1:]], target)
    atheris.Fuzz()
