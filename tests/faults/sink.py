"""A destination that counts the ids it takes, and that can misbehave in every way we know."""

import asyncio
import contextlib
import json
import random
import re
import ssl
from collections import Counter

import trustme
from aiohttp import web

from tests.faults.receivers import fail
from tests.harness.receiver import Receiver

MISBEHAVIOURS = ("401", "403", "404", "429", "503", "redirect", "reset", "bad-certificate", "hang", "endless")
MISJUDGED = ("400", "half", "slow")
"""Faults that could pass for the events': it refuses all, fails half at random, or hangs on a full batch."""
_ID = re.compile(rb'^\{"id":"e(\d+)"', re.MULTILINE)


class Authority:
    """Gives each sink a certificate that the relay trusts, and one that it does not."""

    def __init__(self, folder):
        own = trustme.CA()
        self.path = folder / "ca.pem"
        own.cert_pem.write_to_path(self.path)
        self.trusted, self.untrusted = own.issue_cert("127.0.0.1"), trustme.CA().issue_cert("127.0.0.1")


class Sink(Receiver):
    def __init__(self, authority=None):
        super().__init__(self._answer)
        self.authority = authority
        self.taken = Counter()
        self.fault = None
        self.hanging = 0
        self.poison = ()
        """Ids that always make it fail, each in one of `poison_ways`."""
        self.poison_ways = ("400",)
        self._present(authority and authority.trusted)

    @property
    def repeats(self):
        return self.taken.total() - len(self.taken)

    def misbehave(self, fault):
        """One of MISBEHAVIOURS or MISJUDGED, or None to behave again."""
        before, self.fault = self.fault, fault
        if "bad-certificate" in (before, fault):
            self.stop()
            self._present(self.authority.untrusted if fault == "bad-certificate" else self.authority.trusted)
            self.start()

    def took(self, body):
        pass

    def _present(self, certificate):
        if certificate:
            self.tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
            certificate.configure_cert(self.tls)

    async def _answer(self, request):
        self.requests.clear()
        self.accepted.clear()
        fault = self.fault
        if fault in (None, *MISJUDGED):
            ids = list(map(int, _ID.findall(request.body)))
            if fault == "400" or (fault == "half" and random.random() < 0.5):
                return await fail("400" if fault == "400" else "500", request)
            if fault == "slow" and len(ids) > 30:
                return await fail("hang", request)
            if bad := [number for number in ids if number in self.poison]:
                return await fail(
                    self.poison_ways[self.poison.index(bad[0]) % len(self.poison_ways)], request
                )
            self.taken.update(ids)
            self.took(request.body)
            return 200
        if fault == "redirect":
            return web.Response(status=302, headers={"Location": f"{self.url}/elsewhere"})
        if fault == "reset":
            request.raw.transport.abort()
        elif fault == "hang":
            self.hanging += 1
            await asyncio.sleep(120)
        elif fault == "endless":
            response = web.StreamResponse()
            await response.prepare(request.raw)
            with contextlib.suppress(ConnectionError):
                for _ in range(10_000):
                    await response.write(b"x" * 200_000)
                    await asyncio.sleep(0.01)
            return response
        return web.Response(status=int(fault) if fault.isdigit() else 500, headers={"Retry-After": "1"})


class SummarySink(Sink):
    def __init__(self, authority=None):
        super().__init__(authority)
        self.summaries = {}
        """By id, each different text that came under it."""

    def took(self, body):
        for line in body.splitlines():
            if b'"relay_summary"' in line:
                self.summaries.setdefault(json.loads(line)["id"], set()).add(line)

    @property
    def counted(self):
        """By author."""
        counts = Counter()
        for summary in map(json.loads, map(min, self.summaries.values())):
            counts[summary["author_id"]] += summary["relay_summary"]["count"]
        return counts
