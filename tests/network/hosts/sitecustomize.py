"""With this folder in PYTHONPATH, aiohttp finds names in the file TEST_HOSTS alone, and on 127.0.0.1.

The file maps each name to a port, which stands for another machine's address.
"""

import json
import os
import socket
from pathlib import Path

from aiohttp import connector


async def resolve(_, host, port=0, family=socket.AF_INET):
    ports = json.loads(Path(os.environ["TEST_HOSTS"]).read_text())
    if host not in ports:
        raise socket.gaierror(socket.EAI_NONAME, "Name or service not known")
    address = {"host": "127.0.0.1", "port": ports[host], "family": socket.AF_INET}
    return [{"hostname": host, "proto": 0, "flags": socket.AI_NUMERICHOST, **address}]


connector.DefaultResolver.resolve = resolve
