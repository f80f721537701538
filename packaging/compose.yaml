# Three peers on one machine. See docs/containers.md.
name: pulsetree

x-peer: &peer
  build: ..
  restart: unless-stopped
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  stop_grace_period: 30s
  healthcheck:
    test: [CMD, pulsetree, status, --ready]
    interval: 10s
    timeout: 10s
    start_period: 1m

x-environment: &environment
  PULSETREE_TOKEN: ${PULSETREE_TOKEN:?put a cluster token in .env, beside compose.yaml}
  PULSETREE_BOOTSTRAP: first,second,third
  PULSETREE_EXPECT: "3"

services:
  first:
    <<: *peer
    hostname: first
    environment:
      <<: *environment
      PULSETREE_ADVERTISE: first:7400
      PULSETREE_ADVERTISE_API: https://first:7401
    ports: ["127.0.0.1:7401:7401"]
    volumes: ["first:/var/lib/pulsetree"]

  second:
    <<: *peer
    hostname: second
    environment:
      <<: *environment
      PULSETREE_ADVERTISE: second:7400
      PULSETREE_ADVERTISE_API: https://second:7401
    ports: ["127.0.0.1:7402:7401"]
    volumes: ["second:/var/lib/pulsetree"]

  third:
    <<: *peer
    hostname: third
    environment:
      <<: *environment
      PULSETREE_ADVERTISE: third:7400
      PULSETREE_ADVERTISE_API: https://third:7401
    ports: ["127.0.0.1:7403:7401"]
    volumes: ["third:/var/lib/pulsetree"]

volumes:
  first:
  second:
  third:
