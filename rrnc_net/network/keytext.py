"""Keys as one line, `rrnc-WORD-1:<hex>:<checksum>`. No message here shows any of a key."""

import hashlib
import re
from typing import NamedTuple

from rrnc_net.errors import ConfigError
from rrnc_net.network.textfiles import plain

_WORDS = "key|identity|public"
# A word processor's dashes come in any encoding. The checksum vouches for what follows them.
_RETYPED_PREFIX = re.compile(rf"rrnc[^a-z0-9/]{{0,3}}({_WORDS})[^a-z0-9/]{{0,3}}(?=[0-9]{{1,4}}:)")
_PREFIX = re.compile(rf"rrnc-({_WORDS})-([0-9]{{1,4}}):")


class KeyText(NamedTuple):
    word: str
    size: int  # in bytes
    noun: str
    use: str  # where it belongs
    maker: str

    @property
    def a_noun(self) -> str:
        return f"{'an' if self.noun[0] in 'aeiou' else 'a'} {self.noun}"

    def spell(self, key: bytes) -> str:
        prefix = f"rrnc-{self.word}-1:"
        return f"{prefix}{key.hex()}:{hashlib.sha256(prefix.encode() + key).hexdigest()[:8]}"

    def parse(self, text: str, name: str) -> bytes:
        """The key in a text, however it was pasted. `name` stands for the text in messages."""
        # Mail wraps lines, and shells and editors add spaces and quotes.
        line = _as_written(re.sub(r"""#.*|[\s"'`]""", "", plain(text)))
        found = _PREFIX.findall(line)
        if not found or (len(found) > 1 and self.word not in dict(found)):
            problem = f"is not an rrnc {self.noun}" if line else "is empty"
            raise ConfigError(f"{name} {problem}; {self.maker}")
        if len(found) > 1:
            raise ConfigError(f"{name} holds {len(found)} keys; give each its own place")
        ((word, version),) = found
        if word != self.word:
            other = _BY_WORD[word]
            raise ConfigError(f"{name} is {other.a_noun}, not {self.a_noun}; {other.use}")
        if version != "1":
            raise ConfigError(
                f"{name} is {self.a_noun} of version {version}; upgrade rrnc-net to read it"
            )
        match = re.fullmatch(rf"rrnc-{word}-1:([0-9a-f]{{{2 * self.size}}}):[0-9a-f]{{8}}", line)
        if match is None or self.spell(bytes.fromhex(match[1])) != line:
            fault = "its checksum is wrong" if match else "characters are missing, changed or added"
            raise ConfigError(f"{name} is damaged: {fault}; copy it again")
        return bytes.fromhex(match[1])


KEY = KeyText("key", 32, "key", "a key goes after --key", "`rrnc keygen FILE` writes a key")
IDENTITY = KeyText(
    "identity",
    32,
    "identity",
    "an identity is secret, and its file goes after --identity",
    "`rrnc identity FILE` writes one",
)
PUBLIC_KEY = KeyText(
    "public",
    64,  # X25519, then Ed25519
    "public key",
    "a public key goes into the network file",
    "`rrnc identity FILE` prints one",
)

_BY_WORD = {one.word: one for one in (KEY, IDENTITY, PUBLIC_KEY)}


def kind_at_start(text: str) -> KeyText | None:
    match = _PREFIX.match(_as_written(text.lstrip()[:100]))
    return _BY_WORD[match[1]] if match else None


def holds_a_key(text: str) -> bool:
    return bool(re.search(rf"{_PREFIX.pattern}[0-9a-f]", _as_written(text)))


def _as_written(text: str) -> str:
    return _RETYPED_PREFIX.sub(r"rrnc-\1-", text.lower())
