"""Posts as GitLab does: each request once, on a new connection, giving up after 8 seconds."""

import asyncio
import itertools
import json
import random
import threading
import time
from collections import Counter

from tests.harness.events import event
from tests.harness.relay import TOKEN
from tests.harness.waiting import until

_GITLAB_TIMEOUT_SECONDS = 8
_CONNECTIONS = 16
_TEMPLATE = json.dumps(event("@ID@", note="@NOTE@", author_id="@AUTHOR@"), separators=(",", ":"))
_HEAD = (
    "POST /logs HTTP/1.1\r\nHost: relay\r\nConnection: close\r\nContent-Length: {length}\r\n"
    f"Content-Type: application/x-www-form-urlencoded\r\nX-Gitlab-Event-Streaming-Token: {TOKEN}\r\n\r\n"
)


def author_of(number):
    """A fourth of the events keep 50 groups busy. The others keep opening groups, of 1 to 24 events."""
    return number % 200 if number % 4 == 0 else 200 + (number if number % 32 == 1 else number // 32 * 32)


class Sender:
    """`batches` is the fraction of requests that are arrays of 1 to 100. `noise` is incompressible bytes."""

    def __init__(self, ports, *, rate=200, batches=0.05, noise=16, seed=1, most=200_000, seconds=170):
        self.ports, self.rate, self.batches, self.noise = ports, rate, batches, noise
        self.accepted, self.sent = set(), 0
        self.statuses = Counter()
        """Requests by status; None where no reply came."""
        self._random, self._ids = random.Random(seed), itertools.count()
        self._most, self._deadline = most, time.monotonic() + seconds
        self._stopping = False
        self._thread = threading.Thread(target=lambda: asyncio.run(self._run()), daemon=True)
        self._thread.start()

    @property
    def refused(self):
        return sum(count for status, count in self.statuses.items() if status not in (202, None))

    def wait_for_more(self, requests=50, status=202):
        target = self.statuses[status] + requests
        until(lambda: self.statuses[status] >= target, lambda: f"{target} of {status}: {self.statuses}", 60)

    def stop(self):
        self._stopping = True
        self._thread.join()

    async def _run(self):
        await asyncio.gather(*(self._keep_sending() for _ in range(_CONNECTIONS)))

    async def _keep_sending(self):
        while not self._stopping and len(self.accepted) < self._most and time.monotonic() < self._deadline:
            pause = asyncio.ensure_future(
                asyncio.sleep(self._random.uniform(0, 2 * _CONNECTIONS / self.rate))
            )
            batch = self._random.random() < self.batches
            ids = [next(self._ids) for _ in range(self._random.randint(1, 100) if batch else 1)]
            self.sent += len(ids)
            items = ",".join(map(self._event, ids))
            status = await self._post(f"[{items}]" if batch else items)
            if status == 202:
                self.accepted.update(ids)
            self.statuses[status] += 1
            await pause

    def _event(self, number):
        text = _TEMPLATE.replace("@ID@", f"e{number}").replace('"@AUTHOR@"', str(author_of(number)))
        return text.replace("@NOTE@", self._random.randbytes(self.noise).hex())

    async def _post(self, body):
        writer = None
        try:
            async with asyncio.timeout(_GITLAB_TIMEOUT_SECONDS):
                reader, writer = await asyncio.open_connection("127.0.0.1", self._random.choice(self.ports))
                writer.write((_HEAD.format(length=len(body)) + body).encode())
                return int((await reader.read()).split()[1])
        except (OSError, IndexError):
            return None
        finally:
            if writer is not None:
                writer.close()
