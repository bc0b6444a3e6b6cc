"""Counts events in sliding windows, and makes one finding for each incident. Loaded only with `detections`.

`hits.py` picks what a detection counts, `window.py` counts it, and `findings.py` makes the event. None of
them has I/O or a clock, and both `live.py` and `stored.py` (`relay detect`) run them.

Live, a router's step adds its hits to a stream of its shard. One worker at a time reads those of all shards.
In one step of the first shard it stores the changed groups and queues the findings, and only then deletes the
hits. Counting a hit again changes nothing, so a crash in between is harmless.
"""
