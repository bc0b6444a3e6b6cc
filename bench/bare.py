"""The yardstick: an aiohttp handler on uvloop that reads the body, keeps nothing and says 202."""

import sys

import uvloop
from aiohttp import web


async def accept(request: web.Request) -> web.Response:
    await request.read()
    return web.Response(status=202)


if __name__ == "__main__":
    app = web.Application()
    app.router.add_post("/logs", accept)
    loop = uvloop.new_event_loop()
    web.run_app(
        app, host="127.0.0.1", port=int(sys.argv[1]), loop=loop, access_log=None, print=None, backlog=4096
    )
