# A file crosses two layers of relays. r2 is malicious, and so taints all that reaches the sink.
#
#   docker compose up --build --exit-code-from sink
#
#            +- r1 -+ +- r4 -+
#   source --+- r2 -+-+- r5 -+-- sink
#      :     +- r3 -+ +- r6 -+    :
#      :......... side ...........:
#
# docs/docker.md explains the RRNC_* variables.

x-environment: &environment
  RRNC_MODEL: ${RRNC_MODEL:-secret-channel}
  RRNC_RATE: ${RRNC_RATE:-50mbit}
  RRNC_TIMEOUT: ${RRNC_TIMEOUT:-60}

x-node: &node
  image: ${RRNC_IMAGE:-rrnc-net}
  entrypoint: [python, /opt/demo/node.py]
  environment: *environment
  init: true
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  # Docker answers for running containers. This keeps the name of a stopped one from being asked
  # of the host's resolver.
  dns: [127.0.0.1]
  dns_search: [.]

x-relay: &relay
  <<: *node
  pull_policy: never
  depends_on: [sink] # for the image that it builds; daemons may start in any order

services:
  source:
    <<: *node
    pull_policy: never
    command: [source]
    depends_on: [r1, r2, r3, r4, r5, r6]
    environment:
      <<: *environment
      RRNC_FILE: ${RRNC_FILE:-}
    networks: [first, side]
    volumes:
      - secret:/secret
      - type: bind
        source: ${RRNC_FILE:-/dev/null}
        target: /input
        read_only: true

  r1:
    <<: *relay
    command: [relay, r1]
    networks: [first, middle]

  r2:
    <<: *relay
    command: [relay, r2, "${RRNC_ATTACK:-pollute}"]
    networks: [first, middle]

  r3:
    <<: *relay
    command: [relay, r3]
    networks: [first, middle]

  r4:
    <<: *relay
    command: [relay, r4]
    networks: [middle, last]

  r5:
    <<: *relay
    command: [relay, r5]
    networks: [middle, last]

  r6:
    <<: *relay
    command: [relay, r6]
    networks: [middle, last]

  sink:
    <<: *node
    build:
      context: .
      dockerfile: docker/Dockerfile
      args:
        BASE_IMAGE: ${RRNC_BASE_IMAGE:-python:3.13-slim}
    command: [sink]
    networks:
      last:
        aliases: [sink-data]
      side:
        aliases: [sink-side]
    volumes:
      - secret:/secret
      - inbox:/inbox

networks:
  first:
    internal: true
  middle:
    internal: true
  last:
    internal: true
  side:
    internal: true

volumes:
  secret: # the key, and the digest of what was sent
  inbox:
