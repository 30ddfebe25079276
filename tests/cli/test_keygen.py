from click.testing import CliRunner

from rrnc_net.cli.main import rrnc
from rrnc_net.daemon.keyfile import load_key


def keygen(path):
    return CliRunner().invoke(rrnc, ["keygen", str(path)])


def test_it_writes_a_key_once_and_never_shows_it(tmp_path):
    path = tmp_path / "bob.key"
    first = keygen(path)
    key = load_key(path)
    assert first.exit_code == 0
    assert key.hex() not in first.output
    second = keygen(path)
    assert (second.exit_code, load_key(path)) == (2, key)
    assert "already exists" in second.stderr


def test_a_missing_folder_is_named_safely(tmp_path):
    result = keygen(tmp_path / "a\x1b]0;b" / "bob.key")
    assert result.exit_code == 2
    assert "a\\x1b]0;b/bob.key: No such file" in result.stderr


def test_a_key_does_not_go_to_standard_output(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    result = keygen("-")
    assert (result.exit_code, result.stdout, list(tmp_path.iterdir())) == (2, "", [])
