"""Drives aetcd. The arguments are the password and the peers' addresses."""

import asyncio
import sys

import aetcd


def client(address: str) -> aetcd.Client:
    host, port = address.split(":")
    return aetcd.Client(host, int(port), username="root", password=sys.argv[1])


async def main() -> None:
    async with client(sys.argv[2]) as one, client(sys.argv[3]) as other:
        first = (await one.put(b"k/a", b"1")).header.revision
        watch = await other.watch_prefix(b"k/", start_revision=first)
        assert await other.replace(b"k/a", b"1", b"2")
        assert not await one.replace(b"k/a", b"1", b"3")

        lease = await one.lease(600)
        await one.put(b"k/b", b"4", lease=lease)
        assert (await other.refresh_lease(lease.id)).TTL == 600
        assert list(await lease.keys()) == [b"k/b"]
        found = await other.get_prefix(b"k/", sort_order="descend")
        assert [item.value for item in found] == [b"4", b"2"]
        await lease.revoke()
        assert await other.get(b"k/b") is None

        events = aiter(watch)
        for expected in [("PUT", b"1"), ("PUT", b"2"), ("PUT", b"4"), ("DELETE", b"")]:
            event = await anext(events)
            assert (event.kind, event.kv.value) == expected, event
        await watch.cancel()

        held, wanted = one.lock(b"door"), other.lock(b"door")
        assert await held.acquire()
        assert not await wanted.acquire(timeout=0)
        waiting = asyncio.create_task(wanted.acquire(timeout=60))
        assert await held.release()
        assert await waiting

        assert len([member async for member in one.members()]) == 5
        assert (await one.status()).leader.name.startswith("peer")
    print("done")


asyncio.run(main())
