# shellcheck shell=bash
# What the manual's commands run under. It is on the host "first", in an empty directory.
set -eEuo pipefail
trap 'echo "failed: $BASH_COMMAND" >&2; tail -n 5 ./*.log >&2' ERR

host=first
declare -A pids
trap stop_all EXIT

await() {
    for _ in $(seq 900); do
        if "$@"; then return; fi
        sleep 0.1
    done
    return 1
}

on() {
    host=$1 "${@:2}"
}

stop() {
    if [ -n "${pids[$1]:-}" ]; then
        # A peer that was removed has ended by itself.
        kill "${pids[$1]}" 2>/dev/null || true
        wait "${pids[$1]}" || true
        unset "pids[$1]"
    fi
}

stop_all() {
    local name
    for name in "${!pids[@]}"; do stop "$name"; done
}

has_said() {
    kill -0 "${pids[$host]}" || { cat "$host.log" >&2 && exit 1; }
    grep -q "$1" "$host.log"
}

# Stands for another terminal, in which the last such command is interrupted first.
in_background() {
    local words=$1 folder=.
    stop "$host"
    if [ "$host" != first ]; then mkdir -p "$host" && folder=$host; fi
    : >"$host.log"
    # shellcheck disable=SC2016
    env -C "$folder" ip netns exec "$NAMESPACES$host" unshare --uts \
        sh -c 'hostname "$0" && exec "$@"' "$host" "$BINARY" "${@:2}" >"$host.log" 2>&1 &
    pids[$host]=$!
    await has_said "$words"
}

pulsetree() {
    case $1 in
    start) in_background "in the primary component" "$@" ;;
    demo) in_background "Ctrl-C" "$@" ;;
    invite)
        local line other
        line=$("$BINARY" "$@")
        for other in ${others:-second third}; do
            on "$other" eval "$line"
            on "$other" await has_said "ready: "
        done
        ;;
    *) "$BINARY" "$@" ;;
    esac
}

curl() {
    command curl --fail-with-body --no-progress-meter "$@"
}

etcdctl() {
    ETCDCTL_API=3 command etcdctl "$@"
}

# These take minutes, so only their arguments are checked.
pulsetree-testbed() {
    "$BINARY-testbed" "$@" --help
}

target/release/pulsetree-testbed() {
    pulsetree-testbed "$@"
}

# CI builds, tests and packages by itself, so only what `cargo run` would start is run.
cargo() {
    local program=pulsetree
    if [ "$1" != run ]; then return; fi
    while [ "$1" != -- ]; do
        if [ "$1" = pulsetree-testbed ]; then program=$1; fi
        shift
    done
    "$program" "${@:2}"
}

sudo() {
    if [[ $1 == *pulsetree-testbed ]]; then "$@"; fi
}

packaging/build-deb() { :; }
go() { :; }
ip() { :; }
mkdir testbed
