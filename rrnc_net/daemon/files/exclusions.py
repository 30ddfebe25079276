"""`--exclude`: gitignore patterns, as if they stood in a file at the top of each folder."""

import os
import re
from collections.abc import Iterable, Iterator

from rrnc_net.daemon.files.names import printable
from rrnc_net.errors import ConfigError


class _Rule:
    """One pattern. As in git, it is asked about a name itself, and not about the folders above.

    pathspec's own verdicts take those in, and so no ! could bring a folder back after a *.
    """

    def __init__(self, pattern: str) -> None:
        from pathspec import GitIgnoreSpec  # takes 30 ms, which few runs need to pay

        if not isinstance(pattern, str):
            raise TypeError(f"a pattern to exclude must be a str, not {type(pattern).__name__}")
        self.excludes = not pattern.startswith("!")
        body = re.sub(r"^\./", "/", pattern.removeprefix("!"))
        body = re.sub(r"/\*\*(/?)$", r"/**/*\1", body)  # what is inside, but not the folder
        self.body = re.sub(r"^/?(\*\*/)+(?=[^/]+/?$)", "", body)
        self.is_anchored = "/" in self.body.rstrip("/")
        try:
            line = "\\" * self.body.startswith(("#", "!")) + self.body  # never a comment
            (self._compiled,) = GitIgnoreSpec.from_lines([line]).patterns
            is_valid = self._compiled.include is not None
        except Exception:  # pathspec lets the errors of `re` through
            is_valid = False
        if not is_valid:
            raise ConfigError(
                f"cannot exclude '{printable(pattern)}': it is not a gitignore pattern that can "
                "match, such as *.tmp, /build or cache/"
            )

    def matches(self, name: str, is_folder: bool) -> bool:
        subject = name if self.is_anchored else name.rpartition("/")[2]
        found = self._compiled.match_file(subject + "/" * is_folder)
        return bool(found and (not self.is_anchored or found.match.end() >= len(subject)))


class Exclusions:
    def __init__(self, patterns: Iterable[str] | str = ()) -> None:
        self._rules = list(map(_Rule, [patterns] if isinstance(patterns, str) else patterns))

    def __bool__(self) -> bool:
        return bool(self._rules)

    def excludes(self, name: bytes, is_folder: bool, is_argument: bool = False) -> bool:
        """A pattern with a slash is about what lies inside an argument."""
        text = os.fsdecode(name) if self._rules else ""
        for rule in reversed(self._rules):
            if not (is_argument and rule.is_anchored) and rule.matches(text, is_folder):
                return rule.excludes
        return False

    def wishes(self, name: bytes, is_folder: bool) -> Iterator[str]:
        """The last part of each ! pattern that matches."""
        for rule in self._rules:
            if not rule.excludes and rule.matches(os.fsdecode(name), is_folder):
                yield rule.body.rstrip("/").rpartition("/")[2]

    def below(self, path: bytes, name: bytes) -> "Exclusions":
        """For one folder, whose path or name may start a pattern, as rsync's users write it.

        Not so if the folder holds that name itself, as in project/project.
        """
        spellings = (os.path.normpath(one).strip(b"/") for one in (path, name))
        prefixes = {
            os.fsdecode(one) + "/"
            for one in spellings
            if not os.path.lexists(os.path.join(path, one.partition(b"/")[0]))
        }
        extended = Exclusions()
        for rule in self._rules:
            body, sign = rule.body.lstrip("/"), "" if rule.excludes else "!"
            inside = (body.removeprefix(one) for one in prefixes if body.startswith(one))
            extended._rules += rule, *(_Rule(f"{sign}/{rest}") for rest in inside if rest)
        return extended
