"""Calls all the peers through one gRPC channel. The arguments are the password and their addresses."""

import sys

import grpc
from aetcd import rpc

TOKEN = [("token", sys.argv[1])]
TARGET = "ipv4:" + ",".join(sys.argv[2:])
SERVING = b"\x08\x01"

for compression in grpc.Compression:
    options = [("grpc.lb_policy_name", "round_robin")]
    with grpc.insecure_channel(TARGET, options, compression) as channel:
        keys = rpc.KVStub(channel)
        for index in range(20):
            value = bytes([index]) * 100_000
            keys.Put(rpc.PutRequest(key=b"k", value=value), metadata=TOKEN)
            found = keys.Range(rpc.RangeRequest(key=b"k"), metadata=TOKEN)
            assert found.kvs[0].value == value
        assert channel.unary_unary("/grpc.health.v1.Health/Check")(b"") == SERVING
print("done")
