"""`--exclude`: gitignore patterns, as if they stood in a file at the top of each folder."""

import os
from collections.abc import Iterable

from rrnc_net.daemon.files.names import printable
from rrnc_net.errors import ConfigError


class Exclusions:
    def __init__(self, patterns: Iterable[str] | str = ()) -> None:
        given = [patterns] if isinstance(patterns, str) else patterns
        self._patterns = [_checked(pattern) for pattern in given]
        if self._patterns:
            from pathspec import GitIgnoreSpec  # takes 30 ms, which few runs need to pay

            self._spec = GitIgnoreSpec.from_lines(self._patterns)

    def __bool__(self) -> bool:
        return bool(self._patterns)

    def verdict(self, name: bytes, is_folder: bool) -> bool | None:
        """True if it is excluded, False if a ! takes it in, and None if no pattern matches."""
        if not self._patterns:
            return None
        return self._spec.check_file(os.fsdecode(name) + "/" * is_folder).include

    def for_arguments(self) -> "Exclusions":
        """A pattern with a slash is about what lies inside an argument."""
        return Exclusions(one for one in self._patterns if "/" not in one.rstrip("/"))

    def below(self, *spellings: bytes) -> "Exclusions":
        """For one folder, whose name or path may start a pattern, as rsync's users write it."""
        prefixes = {os.path.normpath(os.fsdecode(one)).strip("/") + "/" for one in spellings}
        patterns = []
        for pattern in self._patterns:
            patterns.append(pattern)
            sign, body = "!" * pattern.startswith("!"), pattern.removeprefix("!").lstrip("/")
            inside = (body.removeprefix(one) for one in sorted(prefixes) if body.startswith(one))
            patterns += (f"{sign}/{rest}" for rest in inside if rest)
        return self if patterns == self._patterns else Exclusions(patterns)


def _checked(pattern: str) -> str:
    from pathspec import GitIgnoreSpec

    if not isinstance(pattern, str):
        raise TypeError(f"a pattern to exclude must be a str, not {type(pattern).__name__}")
    sign, body = "!" * pattern.startswith("!"), pattern.removeprefix("!")
    if body.startswith("./"):
        body = body[1:]
    line = sign + body if sign or not body.startswith("#") else "\\" + body  # never a comment
    try:
        is_valid = any(one.include is not None for one in GitIgnoreSpec.from_lines([line]).patterns)
    except Exception:  # pathspec lets the errors of `re` through
        is_valid = False
    if not is_valid:
        raise ConfigError(
            f"cannot exclude '{printable(pattern)}': it is not a gitignore pattern that can match, "
            "such as *.tmp, /build or cache/"
        )
    return line
