"""Turns a network into one of version 2."""

import secrets

from rrnc_net.daemon.keyfile import write_secret
from rrnc_net.network.keytext import IDENTITY
from rrnc_net.protocol.crypto.identity import Identity, public_bytes


def identity_file(folder, node):
    return folder / f"{node}.id"


def with_identities(network, folder):
    """Writes a new identity for each node into the folder."""
    keys = {}
    for name in network.nodes:
        seed = secrets.token_bytes(IDENTITY.size)
        write_secret(identity_file(folder, name), IDENTITY, seed)
        keys[name] = public_bytes(Identity(seed))
    return network.with_public_keys(keys)
