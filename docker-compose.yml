# A file crosses two layers of relays. r2 is malicious, and so taints all that reaches the sink.
# The first time, the code corrects that. The second time, the source steers around r2.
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
  RRNC_RATE: ${RRNC_RATE:-45mbit}
  RRNC_SINK_RATE: ${RRNC_SINK_RATE:-30mbit}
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
      - source-identity:/identity
      - public:/public
      - digest:/digest
      - type: bind
        source: ${RRNC_FILE:-/dev/null}
        target: /input
        read_only: true

  r1:
    <<: *relay
    command: [relay, r1]
    networks: [first, middle]
    volumes: ["r1-identity:/identity", "public:/public"]

  r2:
    <<: *relay
    command: [relay, r2, "${RRNC_ATTACK:-pollute}"]
    networks: [first, middle]
    volumes: ["r2-identity:/identity", "public:/public"]

  r3:
    <<: *relay
    command: [relay, r3]
    networks: [first, middle]
    volumes: ["r3-identity:/identity", "public:/public"]

  r4:
    <<: *relay
    command: [relay, r4]
    networks: [middle, last]
    volumes: ["r4-identity:/identity", "public:/public"]

  r5:
    <<: *relay
    command: [relay, r5]
    networks: [middle, last]
    volumes: ["r5-identity:/identity", "public:/public"]

  r6:
    <<: *relay
    command: [relay, r6]
    networks: [middle, last]
    volumes: ["r6-identity:/identity", "public:/public"]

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
      - sink-identity:/identity
      - public:/public
      - digest:/digest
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
  # Each node makes its identity in its own volume, and puts only the public key in `public`.
  source-identity:
  r1-identity:
  r2-identity:
  r3-identity:
  r4-identity:
  r5-identity:
  r6-identity:
  sink-identity:
  public:
  digest: # of what was sent, for the sink's verdict
  inbox:
