"""What a user of the release would find broken, given the probe's descriptions of both builds."""

from inspect import Parameter, Signature

_BY_POSITION = (Parameter.POSITIONAL_ONLY, Parameter.POSITIONAL_OR_KEYWORD)
_BY_NAME = (Parameter.POSITIONAL_OR_KEYWORD, Parameter.KEYWORD_ONLY)


def in_commands(old, new):
    yield from (f"{command} is gone" for command in old.keys() - new.keys())
    for command in old.keys() & new.keys():
        before, after = old[command], new[command]
        yield from (f"{command} {name} is gone" for name in before.keys() - after.keys())
        for name, now in after.items():
            was = before.get(name)
            if now["required"] and not (was and was["required"]):
                yield f"{command} {name} is now required"
            if was is None:
                continue
            if now["values"] != was["values"]:
                yield f"{command} {name} takes another number of values"
            if was["repeats"] and not now["repeats"]:
                yield f"{command} {name} can no longer be repeated"
            if now["choices"] and not set() < set(was["choices"]) <= set(now["choices"]):
                yield f"{command} {name} takes fewer values"


def in_python(old, new):
    for name, was in old.items():
        if (now := new.get(name)) is None:
            yield f"{name} is gone"
            continue
        for kind in "keys", "bases":
            lost = set(was.get(kind, ())) - set(now.get(kind, ()))
            yield from (f"{name} has lost {item} from its {kind}" for item in lost)
        if "parameters" not in was:
            continue
        if now.get("awaited") != was["awaited"]:
            yield f"{name} is called in another way"
        elif not _takes_the_same_calls(_signature(was), _signature(now)):
            yield f"{name}{_signature(was)} is now {_signature(now)}"


def _signature(facts):
    return Signature(
        Parameter(name, kind, default=... if optional else Parameter.empty)
        for name, kind, optional in facts["parameters"]
    )


def _takes_the_same_calls(old, new):
    for arguments, keywords in _calls(old):
        try:
            bound = new.bind(*arguments, **keywords).arguments
        except TypeError:
            return False
        # Each value is the name of the parameter that it went to, which shows a swap.
        for name, parameter in old.parameters.items():
            if parameter.kind in _BY_NAME and bound.get(name, name) != name:
                return False
    return True


def _calls(signature):
    """The barest and the fullest calls, with each count of positional arguments."""
    parameters = signature.parameters.values()
    kinds = {parameter.kind for parameter in parameters}
    required = [parameter for parameter in parameters if parameter.default is parameter.empty]
    for given in required, parameters:
        positional = [one.name for one in given if one.kind in _BY_POSITION]
        least = sum(one.kind == Parameter.POSITIONAL_ONLY for one in given)
        for count in range(least, len(positional) + 1):
            named = (one.name for one in given if one.kind in _BY_NAME)
            keywords = {name: name for name in named if name not in positional[:count]}
            yield positional[:count], keywords
    if Parameter.VAR_POSITIONAL in kinds:
        yield [*positional, *["more"] * 9], keywords
    if Parameter.VAR_KEYWORD in kinds:
        yield positional, keywords | {"any_other": None}
