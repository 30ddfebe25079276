import errno
import os

import pytest
from structlog.testing import capture_logs

from rrnc_net.daemon.keyfile import load_key, write_key
from rrnc_net.errors import ConfigError

KEY = bytes(range(32))
LINE = f"rrnc-key-1:{KEY.hex()}:281eebad\n"


@pytest.fixture
def path(tmp_path):
    return tmp_path / "bob.key"


def failing(number):
    def fail(*_):
        raise OSError(number, os.strerror(number))

    return fail


def test_new_keys_are_private_and_differ(tmp_path):
    paths = [tmp_path / "a", tmp_path / "b"]
    for path in paths:
        write_key(path)
        assert path.stat().st_mode & 0o777 == 0o600
        assert len(load_key(path)) == 32
    assert load_key(paths[0]) != load_key(paths[1])
    assert sorted(tmp_path.iterdir()) == paths


@pytest.mark.parametrize("hard_links", [True, False])
def test_a_key_is_never_replaced(path, monkeypatch, hard_links):
    if not hard_links:
        monkeypatch.setattr(os, "link", failing(errno.EPERM))
    write_key(path)
    key = load_key(path)
    with pytest.raises(ConfigError, match="already exists"):
        write_key(path)
    assert load_key(path) == key
    assert list(path.parent.iterdir()) == [path]


def test_a_dangling_link_is_not_followed(path):
    path.symlink_to("elsewhere")
    with pytest.raises(ConfigError, match="already exists"):
        write_key(path)
    assert list(path.parent.iterdir()) == [path]


def test_a_full_disk_leaves_no_file(path, monkeypatch):
    monkeypatch.setattr(os, "fsync", failing(errno.ENOSPC))
    with pytest.raises(ConfigError, match="No space"):
        write_key(path)
    assert not list(path.parent.iterdir())


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16", "cp1252"])
@pytest.mark.parametrize("dash", ["\u2013", "\u2014", "\u00ad", " -- "])
def test_hyphens_that_became_dashes(path, dash, encoding):
    path.write_bytes(LINE.replace("-", dash).encode(encoding))
    assert load_key(path) == KEY


def test_a_key_with_dashes_in_place_of_its_file_is_not_shown():
    with pytest.raises(ConfigError, match="not the key itself") as caught:
        load_key(LINE.strip().replace("-", "\u2013"))
    assert KEY.hex() not in str(caught.value)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le"])
@pytest.mark.parametrize(
    "text",
    [
        LINE,
        LINE.strip(),
        LINE.upper(),
        f"# for bob\r\n  {LINE.strip()} \r\n\r\n",
        f'"{LINE[:40]}\n{LINE[40:]}"',
    ],
)
def test_however_it_was_saved(path, text, encoding):
    path.write_bytes(text.encode(encoding))
    assert load_key(path) == KEY


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "is empty"),
        (KEY.hex(), "not an rrnc key"),
        (LINE.replace("0a0b", "0b0a"), "damaged: its checksum"),
        (LINE[:60], "damaged: characters are missing"),
        (LINE.replace("key-1", "key-2"), "version 2; upgrade"),
        (LINE * 2, "holds 2 keys"),
        (LINE * 100, "not a key file"),
    ],
    ids=lambda value: value[:20],
)
def test_a_bad_key_is_explained_and_not_shown(path, text, cause):
    path.write_text(text)
    with pytest.raises(ConfigError, match=cause) as caught:
        load_key(path)
    assert KEY.hex()[:12] not in str(caught.value)


def test_a_key_given_in_place_of_its_file_is_not_shown():
    with pytest.raises(ConfigError, match="not the key itself") as caught:
        load_key(LINE.strip())
    assert KEY.hex()[:12] not in str(caught.value)


@pytest.mark.parametrize(
    ("mode", "levels"), [(0o600, []), (0o640, ["warning"]), (0o604, ["warning"])]
)
def test_a_key_that_others_can_read_draws_a_warning(path, mode, levels):
    path.write_text(LINE)
    path.chmod(mode)
    with capture_logs() as logs:
        assert load_key(path) == KEY
    assert [entry["log_level"] for entry in logs] == levels
