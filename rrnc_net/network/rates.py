"""Link rates as people write them."""

import re
from decimal import Decimal

from rrnc_net.errors import ConfigError
from rrnc_net.network.wording import quoted

_PREFIXES = {"t": 10**12, "g": 10**9, "m": 10**6, "k": 10**3, "": 1}
_RATE = re.compile(r"([0-9]{1,15}(?:\.[0-9]{1,12})?)\s*([kmgt]?)\s*(.*)", re.IGNORECASE | re.ASCII)
_BITS = re.compile(r"bits?(\s*/\s*s(ec)?)?", re.IGNORECASE)
# Here the case carries the meaning: MB/s is bytes, and so is mbps to tc.
_BITS_BY_CASE = re.compile(r"[kKMGT]b(ps|/s)")


def parse_rate(text: str) -> int:
    """Bits per second from `100mbit`, `100 Mbit/s`, `2.5 Gbps`, `1G` and the like."""
    refuse_comma(text)
    match = _RATE.fullmatch(text.strip())
    if match is not None:
        number, prefix, unit = match.groups()
        if _BITS.fullmatch(unit) or _BITS_BY_CASE.fullmatch(prefix + unit) or (prefix and not unit):
            rate = int(Decimal(number) * _PREFIXES[prefix.lower()])
            if rate == 0:
                raise ConfigError(f"the rate {quoted(text)} is zero; leave it out if it is unknown")
            return rate
        if re.fullmatch(r"b(ps|/s|ytes?(/s)?)?", unit.lower()):
            raise ConfigError(
                f"the rate {quoted(text)} may count bytes; give it in bits: "
                f'"{number}{prefix.lower()}bit", or "{Decimal(number) * 8}{prefix.lower()}bit" '
                "if bytes were meant"
            )
    raise ConfigError(
        f'{quoted(text)} is not a rate; write a number and a unit, as in "100mbit" or "2.5gbit"'
    )


def refuse_comma(number: str) -> None:
    """1,000 is a thousand in some countries and one in others."""
    if not re.search(r"[0-9],[0-9]", number):
        return
    readings = []
    if re.match(r"\s*[1-9][0-9]{0,2}(,[0-9]{3})+(?![0-9,])", number):
        readings.append(quoted(number.replace(",", "")))
    if number.count(",") == 1 and "." not in number:
        readings.append(quoted(number.replace(",", ".")))
    fix = f"write {' or '.join(readings)}" if readings else "only a decimal point may part digits"
    raise ConfigError(f"{quoted(number)} has a comma, which countries read differently; {fix}")


def spell_rate(rate: int) -> str:
    """The exact rate, as `parse_rate` reads it."""
    prefix = next(prefix for prefix, size in _PREFIXES.items() if rate % size == 0)
    return f"{rate // _PREFIXES[prefix]}{prefix}bit"


def show_rate(rate: float) -> str:
    """The rate rounded for a person."""
    prefix = next((prefix for prefix, size in _PREFIXES.items() if rate >= size), "")
    return f"{rate / _PREFIXES[prefix]:.4g} {prefix if prefix == 'k' else prefix.upper()}bit/s"
