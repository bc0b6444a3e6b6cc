"""How a TLS connection begins, holds its peer back and ends."""

import asyncio
import socket
import ssl
import struct

import pytest
import trustme
import uvloop

from relay.config.tls import ServerTls
from tests.ingress.paths import _tls, door, request, turns
from tests.ingress.test_fast_path import eventually, on_uvloop


@pytest.mark.parametrize("version", [ssl.TLSVersion.TLSv1_2, ssl.TLSVersion.TLSv1_3])
def test_the_answer_ends_with_a_goodbye_and_no_ticket_comes(version, tmp_path):
    authority, context, pair = trustme.CA(), ssl.create_default_context(), tmp_path / "pair.pem"
    authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(pair)
    authority.configure_trust(context)
    context.maximum_version = version

    def post(peer):
        peer.do_handshake()
        peer.sendall(request(b"{}", b"Connection: close"))
        return b"".join(iter(peer.recv, b""))

    async def run():
        async with door() as it:
            it.ingress.acceptor.tls = ServerTls(cert=pair, key=pair).context()
            with context.wrap_socket(
                socket.create_connection(("127.0.0.1", it._port), timeout=30),
                server_hostname="127.0.0.1",
                do_handshake_on_connect=False,
                suppress_ragged_eofs=False,
            ) as peer:
                assert (await asyncio.to_thread(post, peer)).startswith(b"HTTP/1.1 202")
                assert version == ssl.TLSVersion.TLSv1_2 or not peer.session.has_ticket
            await eventually(lambda: not it.ingress.acceptor.connections)

    uvloop.run(run())


@on_uvloop
async def test_a_sender_that_is_refused_early_can_finish_writing_and_then_read_why(_):
    def post(port):
        connection = socket.create_connection(("127.0.0.1", port), timeout=30)
        with _tls()[1].wrap_socket(connection, server_hostname="127.0.0.1") as peer:
            peer.sendall(request(b"x" * 20_000_000, token=b"x" * 9000))
            return peer.recv()

    async with door(tls=True) as it:
        assert b" 400 " in await asyncio.to_thread(post, it._port)


@on_uvloop
async def test_a_handshake_that_fails_or_stalls_gives_its_place_up(_):
    async with door(tls=True, read_timeout=0.2) as it:
        stop = asyncio.Event()
        sweeping = asyncio.create_task(it.ingress.close_silent_connections(stop))
        for said in (b"", b"\x16\x03\x01\x02\x00", request()):
            reader, writer = await asyncio.open_connection("127.0.0.1", it._port)
            writer.write(said)
            assert b"HTTP" not in await asyncio.wait_for(reader.read(), 30)
            writer.close()
        await eventually(lambda: not it.ingress.acceptor.connections)
        stop.set()
        await sweeping


@on_uvloop
async def test_a_sender_that_does_not_wait_for_its_reply_is_not_read_without_bound(_):
    async with door(tls=True) as it:
        it.keeper.open.clear()
        client = await it.connect()
        client.transport.write(request())
        await eventually(lambda: it.desk.handling)
        client.transport.write(b"x" * 5_000_000)
        await turns(500)
        (connection,) = it.ingress.acceptor.connections.authenticated
        assert connection._handler._size < 200_000
        it.keeper.open.set()
        await eventually(lambda: client.closed)
        assert len(it.keeper.bodies) == 1


@pytest.mark.parametrize("size", [10, 20_000])
def test_a_reset_right_behind_a_request_loses_neither_the_event_nor_the_place(size):
    def connect(port):
        connection = socket.create_connection(("127.0.0.1", port), timeout=30)
        connection.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        return _tls()[1].wrap_socket(connection, server_hostname="127.0.0.1")

    async def run():
        async with door(tls=True, read_timeout=600) as it:
            for said in (request()[:-1], request(b'{"a":"%s"}' % (b"x" * size))):
                with await asyncio.to_thread(connect, it._port) as peer:
                    await turns()
                    peer.sendall(said)
                await eventually(lambda: not it.ingress.acceptor.connections)
            await eventually(lambda: it.keeper.bodies)

    uvloop.run(run())
