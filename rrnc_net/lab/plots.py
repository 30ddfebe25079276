"""What the commands that draw a plot share."""

from pathlib import Path

from rrnc_net.errors import ConfigError

_SUFFIXES = (".png", ".svg", ".pdf")


def check_plot(path: Path) -> None:
    """Fail before a long run, not after it."""
    if path.suffix.lower() not in _SUFFIXES:
        raise ConfigError(f"the plot's name must end in one of {', '.join(_SUFFIXES)}")
    try:
        import matplotlib  # noqa: F401
    except ImportError:
        raise ConfigError("a plot needs matplotlib: pip install 'rrnc-net[plot]'") from None
