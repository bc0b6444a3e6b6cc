"""The reader of snapshots, against what a real server says that it holds."""

import io
import random

import pytest

from relay.backup import BackupError, rdb

NUMBERS = [0, 127, 128, -1, 4095, -4096, 4096, 2**15, -(2**15), 2**23, -(2**31), 2**31, 2**63 - 1, -(2**63)]
# Around each size at which the encoding of a string, or of the length behind it, changes.
SIZES = [0, 63, 64, *range(123, 129), 4095, 4096, *range(16376, 16381), *range(2097144, 2097149)]


def test_every_key_reads_as_the_server_has_it(make_redis):
    server = make_redis(appendonly="no", rdbcompression="no")
    client, noise = server.client, random.Random(1).randbytes
    texts = [b"%d" % n for n in NUMBERS] + [noise(size) for size in SIZES]
    for text in texts:
        client.xadd("stream", {"n": 1, "p": text})
    added = [client.xadd("stream", {f"f{n % 3}": n}, f"{2**42 + n // 7}-{n % 7}") for n in range(300)]
    client.xgroup_create("stream", "workers", "0")
    client.xreadgroup("workers", "one", {"stream": ">"}, count=3)
    client.xdel("stream", *added[::4])
    for name, count in (("small", 14), ("large", 2500)):
        members = [*texts[:14], *(b"m%d" % n for n in range(count - 14))]
        client.hset(f"hash:{name}", mapping={member: member for member in members})
        client.sadd(f"set:{name}", *members, "word")
        client.zadd(f"zset:{name}", {member: n * 1e9 + 0.5 for n, member in enumerate(members)})
    client.sadd("set:numbers", 0, -5, 70_000)
    client.mset({f"string:{n}": text for n, text in enumerate(texts[:20])})
    client.set("string:brief", "x", ex=100)
    client.save()

    items = list(rdb.RdbParser(io.BytesIO((server.folder / "dump.rdb").read_bytes()).read).read())
    assert [(i.id, i.fields) for i in items if i.key == b"stream"] == client.xrange("stream")
    assert {item.key for item in items} == set(client.keys())
    assert [item.key for item in items if getattr(item, "expires", False)] == [b"string:brief"]
    for key in set(client.keys()) - {b"stream"}:
        pairs = dict(pair for item in items if item.key == key for pair in item.items)
        (kind,) = {item.kind for item in items if item.key == key}
        assert kind == client.type(key).decode()
        if kind == "hash":
            assert pairs == client.hgetall(key)
        elif kind == "zset":
            assert {m: float(s) for m, s in pairs.items()} == dict(client.zrange(key, 0, -1, withscores=True))
        else:
            assert set(pairs) == (client.smembers(key) if kind == "set" else {client.get(key)})


def test_an_unknown_encoding_is_not_guessed_at():
    with pytest.raises(BackupError, match="unknown type 99"):
        list(rdb.RdbParser(io.BytesIO(b"VALKEY099\x63").read).read())
