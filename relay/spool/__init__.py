"""The spool: local files for whatever Redis cannot take now.

    data_dir/spool/0/lock                       held by one process, and holding its name
    data_dir/spool/0/origin                     which folder that name was given to, and its earlier names
    data_dir/spool/0/inbox/<name>.<done>.spool  a segment; <done> bytes of it are in Redis
    data_dir/spool/0/outbox.NAME/…              the same for one destination
    data_dir/spool/damaged/                     bytes that could not be read, as they were

A process locks the first free folder, and moves the segments of every other free one into its own. It keeps
comparing its files with what it wrote, and reports what it cannot save.
"""

from relay.spool.spool import Spool, SpoolError

__all__ = ["Spool", "SpoolError"]
