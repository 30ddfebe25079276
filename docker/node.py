"""What a container of docker-compose.yml runs: `source`, `sink`, or `relay NAME [ATTACK]`.

Each is the ordinary `rrnc` command. This adds the identities, a file to send, and the verdict.
"""

import hashlib
import json
import os
import shlex
import shutil
import signal
import subprocess
import sys
import time
import tomllib
from pathlib import Path
from string import Template
from typing import Any, NoReturn

NETWORK = Path("/tmp/net.toml")
OUTBOX = Path("/tmp/outbox")
INPUT = Path("/input")
INBOX = Path("/inbox")
ARRIVALS = INBOX / ".arrivals"  # empty for each round, since a file that is there is not sent
IDENTITY = Path("/identity/node.id")  # in a volume that no other container mounts
PUBLIC = Path("/public")
SENT_DIGEST = Path("/digest/sent.sha256")

SAMPLE_BYTES = 24_000_000
ROUNDS = {  # and the source's options
    "1. With a fixed plan, the code corrects whatever arrives.": ["--fixed-plan"],
    "2. With steering, the source finds bad links and avoids them.": [],
}
# A container has one address on each of its networks.
EVERYWHERE = ["--bind", "0.0.0.0"]


def relay(name: str, attack: str = "none") -> NoReturn:
    malice = [] if attack == "none" else ["--attack", attack]
    os.execvp("rrnc", daemon("relay", name, *EVERYWHERE, *malice))


def source() -> NoReturn:
    file = file_to_send()
    digest = sha256(file)
    SENT_DIGEST.write_text(digest)
    print(f"Sending {file.name!r}: {file.stat().st_size:,} bytes, SHA-256 {digest}")
    for title, options in ROUNDS.items():
        print(title, flush=True)
        done = run(daemon("source", "source", *EVERYWHERE, *timeout(), *options, str(file)))
        if done.returncode:
            sys.exit(done.returncode)
    # Compose stops all containers when the first one exits, and the sink has yet to judge.
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(0))
    while True:
        signal.pause()


def sink() -> NoReturn:
    options = ["--out", str(ARRIVALS), "--once", "--json", "--compare-plain"]
    summaries = {}
    for title in ROUNDS:
        shutil.rmtree(ARRIVALS, ignore_errors=True)
        done = run(daemon("sink", "sink", *timeout(), *options))
        if done.returncode:
            sys.exit("FAILED: the file was not delivered. The lines above say why.")
        summaries[title] = summary = json.loads(done.stdout)
        name = summary["received"][0]["name"]
        copy = (ARRIVALS / name).replace(INBOX / name)
        shutil.rmtree(ARRIVALS)
        if sha256(copy) != SENT_DIGEST.read_text():
            break
    for title, summary in summaries.items():
        print(title)
        describe(summary)
    sys.exit(judge(SENT_DIGEST.read_text(), copy))


def describe(summary: dict[str, Any]) -> None:
    links = summary["links"].values()
    polluted = sum(link["polluted_packets"] for link in links)
    checked = sum(link["checked_packets"] for link in links)
    wrong, generations = summary["plain_generations_wrong"], summary["generations"]
    print(f"polluted packets      {polluted:,} of {checked:,} checked")
    print(f"error rank corrected  {summary['error_rank']:,}")
    print(f"a plain decoder       got {wrong:,} of {generations:,} generations wrong")
    print(f"goodput               {summary['mbit_per_second']} Mbit/s")


def judge(sent: str, file: Path) -> int:
    received = sha256(file)
    print(f"SHA-256 sent          {sent}")
    print(f"SHA-256 received      {received}")
    print("OK: the digests match." if received == sent else "FAILED: the digests differ.")
    return int(received != sent)


def file_to_send() -> Path:
    own = os.environ["RRNC_FILE"]
    OUTBOX.mkdir()
    file = OUTBOX / (Path(own).name or "sample.bin")
    if not own:
        file.write_bytes(os.urandom(SAMPLE_BYTES))
    elif not INPUT.is_file():
        sys.exit(f"RRNC_FILE: {own!r} is not a regular file")
    elif not os.access(INPUT, os.R_OK):
        sys.exit(f"RRNC_FILE: the container's user cannot read {own!r}; run chmod o+r on it")
    else:
        file.symlink_to(INPUT)  # so that it arrives under its own name
    return file


def timeout() -> list[str]:
    return ["--timeout", os.environ["RRNC_TIMEOUT"]]


def daemon(role: str, name: str, *options: str) -> list[str]:
    template = Path(__file__).with_name("network.toml").read_text()
    publish(name)
    keys = public_keys(list(tomllib.loads(template)["nodes"]))
    NETWORK.write_text(Template(template).substitute(os.environ, **keys))
    own = ["--identity", str(IDENTITY), "--metrics", "127.0.0.1:9464"]
    command = ["rrnc", role, str(NETWORK), *own, *options]
    print("$", shlex.join(command), flush=True)
    return command


def publish(name: str) -> None:
    """The identity is made at the first start. Its public key appears whole or not at all."""
    draft = PUBLIC / f"{name}.new"
    draft.write_bytes(subprocess.check_output(["rrnc", "identity", IDENTITY]))
    draft.replace(PUBLIC / f"{name}.pub")


def public_keys(names: list[str]) -> dict[str, str]:
    files = {name: PUBLIC / f"{name}.pub" for name in names}
    deadline = time.monotonic() + float(os.environ["RRNC_TIMEOUT"])
    while missing := [name for name, file in files.items() if not file.exists()]:
        if time.monotonic() > deadline:
            sys.exit(f"FAILED: no public key from {', '.join(missing)}; start every service.")
        time.sleep(0.1)
    return {name: file.read_text().strip() for name, file in files.items()}


def run(command: list[str]) -> subprocess.CompletedProcess[bytes]:
    """Run a daemon to its end, and pass `docker stop` on to it."""
    with subprocess.Popen(command, stdout=subprocess.PIPE) as process:
        signal.signal(signal.SIGTERM, lambda *_: process.terminate())
        output, _ = process.communicate()
    return subprocess.CompletedProcess(command, process.returncode, output)


def sha256(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


if __name__ == "__main__":
    match sys.argv[1:]:
        case ["source"]:
            source()
        case ["sink"]:
            sink()
        case ["relay", *arguments] if 1 <= len(arguments) <= 2:
            relay(*arguments)
        case _:
            sys.exit(__doc__)
