"""Empties the outboxes: batching, retries, dead letters. Each destination has an engine of its own.

The policy has no I/O and no clock: `fault_isolation`, `trial`, `pacing`, `working_set`, `retry_state`. After
a change to it, run `python -m tests.delivery.scenarios`, which checks the invariants below.

States
    An event is *new*, in a *part* (a request that failed, or a piece of one), or *alone* (it failed alone).
    It is a *suspect* once others have passed between two of its failures. Its state goes with it to the
    outbox. The circuit breaker is *closed* or *open*.

Rules
    1. New events fill batches. They take turns, by lot, with the smallest part and with lone events.
       The latter go one at a time, ever more rarely, and for half of the time at most.
       After a few failures in a row, the largest part goes instead, unless there is a gap (rule 4).
    2. A request that fails is halved, or cut in eight after a timeout. If the failure may be a fluke, it must
       come twice first. What nothing has read is never cut.
    3. A *fluke* is a request that fails and then passes unchanged. Events that failed likewise are new again.
    4. A fluke, or a pass that ends an outage, widens the gap between requests. Every pass narrows it.
    5. A timeout shrinks the batches, and quick passes let them grow. For a while, new events and parts are
       given up on when they take far longer than recent passes. All other requests get the whole timeout.
    6. Failures in a row, other than a suspect's usual one, open the breaker. One probe then goes at a time: a
       new batch, or one event of a part. Any pass closes it.
    7. An event becomes a dead letter if it loses its trial (see `trial`), if a reply rejects it and keeps
       others, or under the exception to invariant 1.
    8. The destination is not healthy from a failure that no event explains until a pass, or until only
       suspects wait. Nor is it while failures keep other events late.

Invariants, with the default settings
    1. An event that the destination would accept does not become a dead letter. The exception: three at most
       between two deliveries, refused again and again with 400, 413, 422 or by name while nothing passes.
       A reply that keeps part of a batch is believed.
    2. Once the destination is steady, every acceptable event arrives in bounded time, and it is healthy.
       These are measured, with backlogs of up to 3,000 events, and depend on what lasts:
           nothing, or events that replies name                         5 minutes
           a limit on requests; a limit on size, bad events, or both   10 minutes
           events that hang; slowness, also with a limit on requests   30 minutes
       Other mixes have no bound, since the search can need more requests than the destination allows. Nor
       have bad events that draw Retry-After. There it is not healthy, unless only suspects wait.
       On a quiet relay, a bad event can look like an outage until the next event passes.
    3. Under a limit on requests, batches grow, and no event waits over 5 minutes.
    4. With one event in 50 always failing, the others arrive within 30 s, or six timeouts if it hangs.
    5. After the first two minutes of an outage, a worker sends at most 20 requests a minute.
"""

from relay.delivery.engines import Engines

__all__ = ["Engines"]
