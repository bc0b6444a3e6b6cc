import contextlib
import json
import socket
import subprocess
import sys
import threading
from pathlib import Path

import pytest

from tests.destinations.calls import aged, outcomes, probe, send
from tests.destinations.certificates import Certificates
from tests.harness.tools import program, require
from tests.harness.waiting import free_port, until

FIELDS = "%pri% %timereported:::date-rfc3339% %hostname% %app-name% %msgid% %msg%"
_BRAKE = """
import fcntl, sys, time
turn = open(__file__)  # rsyslog starts one of these for each of its threads.
print("OK")
for _ in sys.stdin.buffer:
    fcntl.flock(turn, fcntl.LOCK_EX)
    time.sleep(1 / 95)
    fcntl.flock(turn, fcntl.LOCK_UN)
    print("OK")
"""


class Rsyslog:
    def __init__(self, folder, scheme, slow=False, direct=False, options=""):
        self.port, self.output, self.tls = free_port(), folder / "messages", None
        module = {"udp": "imudp", "relp": "imrelp", "relp+tls": "imrelp"}.get(scheme, "imtcp")
        files = driver = ""
        if scheme == "relp+tls":
            self.tls = Certificates(folder).client
            names = {"caCert": "ca", "myCert": "cert", "myPrivKey": "key"}
            options += ' tls="on" tls.authMode="certvalid"'
            options += "".join(f' tls.{name}="{self.tls[key]}"' for name, key in names.items())
        if scheme == "tls":
            self.tls = Certificates(folder).client
            names = {"CAFile": "ca", "CertFile": "cert", "KeyFile": "key"}
            files = " ".join(f'defaultNetstreamDriver{name}="{self.tls[key]}"' for name, key in names.items())
            driver = 'streamDriver.name="gtls" streamDriver.mode="1" streamDriver.authMode="x509/certvalid"'
        queue, brake = 'queue.type="Direct"' if direct else "", ""
        if slow:  # It reads the next message only when a program has confirmed the last.
            (folder / "brake.py").write_text(_BRAKE)
            queue = 'queue.type="Direct"'
            brake = (
                f'action(type="omprog" binary="{sys.executable} -u {folder}/brake.py" confirmMessages="on")'
            )
        (folder / "rsyslog.conf").write_text(
            f'global(workDirectory="{folder}" processInternalMessages="on" {files})\n'
            f'module(load="{module}" {driver})\nmodule(load="omprog")\n'
            f'template(name="fields" type="string" string="{FIELDS}\\n")\n'
            f'ruleset(name="audit" {queue}) {{ {brake} '
            f'action(type="omfile" file="{self.output}" template="fields") }}\n'
            f'input(type="{module}" address="127.0.0.1" port="{self.port}" ruleset="audit" {options})\n'
            f'action(type="omfile" file="{folder / "own.log"}")\n'
        )
        self._folder = folder

    def start(self):
        own = self._folder / "own.log"
        own.write_text("")
        command = [program("rsyslogd"), "-n", "-f", self._folder / "rsyslog.conf", "-i", self._folder / "pid"]
        self._process = subprocess.Popen(command)
        until(lambda: "] start" in own.read_text(), own.read_text)

    def stop(self):
        self._process.terminate()
        try:
            self._process.wait(10)
        finally:
            self._process.kill()

    def kill(self):
        self._process.kill()
        self._process.wait()
        (self._folder / "pid").unlink(missing_ok=True)

    @property
    def log(self):
        return (self._folder / "own.log").read_text()

    def lines(self):
        return self.output.read_text().split("\n")[:-1] if self.output.exists() else []

    def wait_for(self, count):
        lines = self.lines
        until(lambda: len(lines()) >= count, lambda: f"{count} messages, has {len(lines())}")
        return [line.split(" ", 5) for line in lines()]


@pytest.fixture
def make_rsyslog(tmp_path):
    with contextlib.ExitStack() as stack:

        def make(scheme, **options):
            program("rsyslogd")
            if scheme == "tls":
                require(any(Path("/usr/lib").glob("*/rsyslog/lmnsd_gtls.so")), "rsyslog-gnutls")
            if scheme.startswith("relp"):
                require(any(Path("/usr/lib").glob("*/rsyslog/imrelp.so")), "rsyslog-relp")
            server = Rsyslog(tmp_path, scheme, **options)
            stack.callback(server.stop)
            server.start()
            return server

        yield make


@pytest.fixture
def syslog(make_stand_in):
    return make_stand_in("syslog")


@pytest.mark.parametrize(
    ("scheme", "framing"),
    [("tcp", "octet"), ("tcp", "newline"), ("tls", "octet"), ("tls", "newline"), ("udp", None)],
)
async def test_rsyslog_reads_each_event_as_one_whole_message(make_rsyslog, build, scheme, framing):
    server = make_rsyslog(scheme)
    url = f"{scheme}://127.0.0.1:{server.port}"
    destination = build("syslog", url=url, framing=framing, tls=server.tls, hostname="git.example.com")
    forged = aged(author_name="Zoë\n<13>1 - - - - - - forged", event_type="a b\n" + "c" * 40)
    items = [forged, aged(details={"custom_message": "x" * 20_000}), *[aged() for _ in range(30)]]
    assert (await probe(destination)).verdict == ("unknown" if scheme == "udp" else "ok")
    assert set(await outcomes(destination, *items)) == {"delivered"}
    first, large, *rest = sorted(server.wait_for(len(items)), key=lambda fields: json.loads(fields[5])["id"])
    assert first[:5] == ["110", forged["created_at"], "git.example.com", "gitlab-audit", "a_b_" + "c" * 28]
    assert [json.loads(fields[5]) for fields in (first, *rest)] == [forged, *items[2:]]
    assert json.loads(large[5])["relay_truncated"]["original_bytes"] > 20_000


async def test_nothing_is_lost_to_a_restart_of_rsyslog(make_rsyslog, build):
    server, before, after = make_rsyslog("tcp"), aged(), aged()
    destination = build("syslog", url=f"tcp://127.0.0.1:{server.port}")
    assert await outcomes(destination, before) == ["delivered"]
    server.wait_for(1)
    server.stop()
    assert await outcomes(destination, after) == ["retry"]
    server.start()
    assert await outcomes(destination, after) == ["delivered"]
    assert [json.loads(fields[5]) for fields in server.wait_for(2)] == [before, after]


@pytest.mark.parametrize("secure", [False, True])
async def test_a_receiver_that_dies_with_events_unread_gets_them_again(syslog, build, secure):
    def die(connection):
        connection.recv(100)
        connection.close()

    syslog.secure, syslog.override = secure, die
    assert set(await outcomes(build(syslog), *[aged() for _ in range(100)])) == {"retry"}


@pytest.mark.parametrize("secure", [False, True])
@pytest.mark.parametrize(("wait_for_close", "outcome"), [(True, "retry"), (False, "delivered")])
async def test_a_receiver_that_never_closes_confirms_nothing(syslog, build, secure, wait_for_close, outcome):
    done = threading.Event()
    syslog.secure, syslog.override = secure, lambda _: done.wait(30)
    destination = build(syslog, timeout="300ms" if wait_for_close else "20s", wait_for_close=wait_for_close)
    got = await outcomes(destination, aged())
    done.set()
    assert got == [outcome]


async def test_a_certificate_from_an_unknown_ca_is_a_setting_to_fix(syslog, build):
    (result,) = await send(build(syslog, tls=None), aged())
    assert result.outcome == "misconfigured" and "'tls.ca'" in result.advice


async def test_a_closed_udp_port_keeps_the_events(build):
    assert await outcomes(build("syslog", url=f"udp://127.0.0.1:{free_port()}"), aged()) == ["retry"]


async def test_the_priority_follows_the_facility_and_the_events_severity(build):
    with socket.socket(type=socket.SOCK_DGRAM) as listener:
        listener.bind(("127.0.0.1", 0))
        url = f"udp://127.0.0.1:{listener.getsockname()[1]}"
        destination = build("syslog", url=url, facility="local4", format="leef", max_event_bytes="1024B")
        await send(destination, aged(event_type="user_admin_status_updated", target_details="x" * 5000))
        message = listener.recv(10_000)
    assert message.startswith(b"<164>1 ") and b" - LEEF:1.0|" in message and len(message) <= 1024


@pytest.mark.parametrize("scale", [1, pytest.param(10, marks=[pytest.mark.slow, pytest.mark.timeout(700)])])
@pytest.mark.long
def test_an_rsyslog_that_is_too_slow_for_full_batches_gets_every_event(make_rsyslog, make_relay, scale):
    """At 95 events a second, four full batches take 1.4 times the timeout. Scale 10 is the defaults."""
    server = make_rsyslog("tcp", slow=True)
    out = {"type": "syslog", "url": f"tcp://127.0.0.1:{server.port}"}
    relay = make_relay(
        destinations={"out": out | {"timeout": f"{3 * scale}s", "batch": {"max_events": 100 * scale}}}
    )
    relay.send(sent := [aged() for _ in range(600 * scale)])
    wait = {"timeout": 60 * scale}
    until(lambda: relay.metric("relay_events_settled_total", outcome="delivered") == len(sent), **wait)

    def arrived():
        return [json.loads(fields[5])["id"] for fields in server.wait_for(1)]

    until(lambda: set(arrived()) == {item["id"] for item in sent})
    print(len(arrived()), "lines for", len(sent), "events")
    assert relay.logged("delivery_failed") and len(arrived()) <= 2 * len(sent)
