"""Syslog aimed at the wrong kind of port, or through a real HAProxy."""

import asyncio
import contextlib
import subprocess
import time

import pytest

from tests.destinations.calls import aged, outcomes, probe, send
from tests.destinations.test_syslog import make_rsyslog  # noqa: F401
from tests.harness.tools import program
from tests.harness.waiting import free_port, is_listening, until


@pytest.fixture
def rsyslog_for(request):
    return request.getfixturevalue("make_rsyslog")


@pytest.fixture
def balancer(tmp_path):
    """The address of a TCP balancer with default retries, in front of one port."""
    with contextlib.ExitStack() as stack:

        def make(backend):
            port, config = free_port(), tmp_path / "haproxy.cfg"
            config.write_text(
                "defaults\n mode tcp\n timeout connect 5s\n timeout client 1m\n timeout server 1m\n"
                f"listen syslog\n bind 127.0.0.1:{port}\n server one 127.0.0.1:{backend}\n"
            )
            process = stack.enter_context(subprocess.Popen([program("haproxy"), "-db", "-f", config]))
            stack.callback(process.kill)
            until(lambda: is_listening(port))
            return f"tcp://127.0.0.1:{port}"

        yield make


async def test_tcp_aimed_at_a_tls_port_fails_the_probe_and_delivers_nothing(
    rsyslog_for, make_stand_in, build
):
    for port in (rsyslog_for("tls").port, make_stand_in("syslog").port):
        destination = build("syslog", url=f"tcp://127.0.0.1:{port}")
        verdict, (result,) = await probe(destination), await send(destination, aged())
        assert verdict.verdict == "failed" and "tls://" in verdict.detail
        assert result.outcome != "delivered" and "tls://" in result.advice


async def test_a_balancer_without_a_backend_fails_the_probe_and_delivers_nothing(balancer, build):
    destination = build("syslog", url=balancer(free_port()))
    verdict, results = await asyncio.gather(probe(destination), send(destination, *[aged()] * 20))
    assert verdict.verdict == "failed" and "live backend" in verdict.detail
    assert all(result.outcome == "retry" and "live backend" in result.advice for result in results)


@pytest.mark.long
async def test_through_a_balancer_with_a_backend_the_probe_passes_and_leaves_no_message(
    balancer, rsyslog_for, build
):
    server = rsyslog_for("tcp")
    destination = build("syslog", url=balancer(server.port))
    assert (await probe(destination)).verdict == "ok"
    assert await outcomes(destination, aged()) == ["delivered"]
    assert [fields[3] for fields in server.wait_for(1)] == ["gitlab-audit"]


@pytest.mark.parametrize("secure", [False, True])
async def test_a_receiver_that_is_merely_slow_to_close_has_taken_the_batch(make_stand_in, build, secure):
    def slowly(connection):
        time.sleep(1.2)
        syslog._read(connection)

    syslog = make_stand_in("syslog")
    syslog.secure, syslog.override = secure, slowly
    assert (await outcomes(build(syslog), aged()), len(syslog.stored)) == (["delivered"], 1)
