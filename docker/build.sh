#!/bin/sh
# The Dockerfile's first stage. It leaves in /image all that the second adds to the base.
set -eu

if ! command -v gcc; then
    apt-get update
    apt-get install --yes --no-install-recommends gcc libc6-dev
fi
if [ -d /src/docker/wheelhouse ]; then
    export PIP_NO_INDEX=1 PIP_FIND_LINKS=/src/docker/wheelhouse
fi

python3 -m venv --without-pip /opt/rrnc
python3 -m pip --python /opt/rrnc/bin/python install --no-cache-dir --no-compile /src

# The extensions are optional to pip, but not to this image. Importing also leaves the bytecode of
# just what a daemon needs, the standard library's included, which slim images lack.
/opt/rrnc/bin/python -I -X pycache_prefix=/opt/rrnc/bytecode -c "
import rrnc_net.field._native, rrnc_net.daemon._mmsg
import rrnc_net.protocol._seals, rrnc_net.protocol._slices
import rrnc_net.cli.main, rrnc_net.cli.relay, rrnc_net.cli.sink, rrnc_net.cli.source
import rrnc_net.daemon.metrics, rrnc_net.attacks, encodings.idna, http.client"

install -D -m 644 -t /image/opt/demo /src/docker/network.toml /src/docker/node.py
mv /opt/rrnc /image/opt/
# A new volume takes the owner and mode of the folder that it is mounted on.
install -d -o 10001 -g 10001 -m 700 /image/identity
install -d -o 10001 -g 10001 /image/public /image/digest /image/inbox

# So that the builder need not store them.
rm -rf /src /var/lib/apt/lists
