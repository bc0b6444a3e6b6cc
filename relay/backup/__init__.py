"""`relay backup` and `relay restore`, for the embedded server. docs/backup.md states the file's format.

A backup is the server's own snapshot, read as a replica would get it (`snapshot.py`, `rdb.py`), and the
spool of the same moment (`spool_files.py`). The file holds what they mean, not how a server stores it.

A restore adds to what is there. It builds its data beside the relay's (`staging.py`), where nothing reads it:

    <prefix>:restoring:…            keys of the server
    data_dir/spool/restoring-ID/    the spool's part; while it exists, a restore is unfinished

One script then joins the two (`restore_commit.lua`), and notes the backup in `{meta}:restores`.
That note decides whether the folder becomes part of the spool or is deleted (`restore_cleanup.py`).
"""


class BackupError(Exception):
    """The cause, and what to do about it."""
