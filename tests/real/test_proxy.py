"""Ruby's Net::HTTP, GitLab's client, through the shipped HAProxy file and the manual's nginx file."""

import json
import random
import re
import socketserver
import threading
from collections import Counter
from pathlib import Path

import pytest

from tests.deploy.conftest import secrets, start_server  # noqa: F401
from tests.deploy.shipped import DEPLOY, ROOT, haproxy_command, relocated, run
from tests.harness.events import event, events, ids
from tests.harness.relay import TOKEN, to_http
from tests.harness.tools import program
from tests.harness.waiting import free_port

pytestmark = pytest.mark.real

BUFFER = int(re.search(r"tune\.bufsize (\d+)", (DEPLOY / "compose" / "haproxy.cfg").read_text())[1])
KIB = 1024


def padded(size):
    """The padding is random, because the spool compresses."""
    return event(target_details=random.Random(size).randbytes(size // 2).hex())


LOADS = {
    "single events": lambda: events(100),
    "arrays of 100": lambda: [[padded(2 * KIB) for _ in range(100)] for _ in range(12)],
    "just under the buffer": lambda: [padded(BUFFER - 12 * KIB) for _ in range(12)],
    "over the buffer": lambda: [padded(2 * BUFFER) for _ in range(12)],
    "the largest": lambda: [padded(25 * KIB * KIB - KIB) for _ in range(2)],
}
WITHIN_THE_BUFFER = ["single events", "arrays of 100", "just under the buffer"]


class FailingIngress(socketserver.StreamRequestHandler):
    """Passes its check and fails each POST, as a crowded ingress does, or one that has just filled up."""

    def handle(self):
        head = b"".join(iter(self._header_line, b""))
        if not head.startswith(b"POST "):
            return self._reply(200)
        self.server.posts.append(head)
        if self.server.fault != "503 before the body":
            self.rfile.read(int(re.search(rb"(?i)content-length: (\d+)", head)[1]))
        return None if self.server.fault == "no reply" else self._reply(503)

    def _header_line(self):
        return self.rfile.readline().lstrip(b"\r\n")

    def _reply(self, status):
        self.wfile.write(b"HTTP/1.1 %d X\r\nContent-Length: 0\r\nConnection: close\r\n\r\n" % status)


@pytest.fixture
def failing():
    with socketserver.ThreadingTCPServer(("127.0.0.1", 0), FailingIngress) as server:
        server.daemon_threads, server.fault, server.posts = True, "503", []
        server.port = server.server_address[1]
        threading.Thread(target=server.serve_forever, args=[0.05]).start()
        yield server
        server.shutdown()


@pytest.fixture
def well(make_relay, receiver):
    return make_relay(destinations={"siem": to_http(receiver)})


def nginx_command(folder, port, certificates, ingress_ports):
    """The block in the manual, inside the least that nginx needs to run in `folder`."""
    (block,) = re.findall(r"```nginx\n(.*?)```", (ROOT / "docs" / "deployment.md").read_text(), re.DOTALL)
    places = {"listen 443": f"listen 127.0.0.1:{port}", "/etc/nginx/tls.pem": certificates / "tls.pem"}
    places |= {f"ingress-{n}:8080": f"127.0.0.1:{number}" for n, number in enumerate(ingress_ports, 1)}
    kinds = ("client_body", "proxy", "fastcgi", "uwsgi", "scgi")
    temporary = "".join(f"{kind}_temp_path {folder}/nginx-{kind};\n" for kind in kinds)
    path = folder / "nginx.conf"
    path.write_text(
        f"daemon off; master_process off; pid {folder}/nginx.pid; events {{}}\n"
        f"http {{ access_log off;\n{temporary}{relocated(block, places)}}}\n"
    )
    return [program("nginx"), "-e", "stderr", "-c", path]


@pytest.fixture
def start_proxy(tmp_path, secrets, start_server):  # noqa: F811
    """Returns a function that posts bodies through the proxy, and gives the answer to each."""

    def start(name, *ingresses):
        port, certificates = free_port(), secrets / ".compose" / "proxy"
        command = {"haproxy": haproxy_command, "nginx": nginx_command}[name]
        start_server(command(tmp_path, port, certificates, [ingress.port for ingress in ingresses]), port)
        sender = [program("ruby"), Path(__file__).with_name("sender.rb")]
        arguments = [f"https://localhost:{port}/logs", certificates / "tls.pem", TOKEN]
        return lambda bodies: run(*sender, *arguments, input="\n".join(map(json.dumps, bodies))).split()

    return start


def assert_none_lost(post, bodies, receiver):
    assert Counter(post(bodies)) == {"202": len(bodies)}
    sent = [item for body in bodies for item in (body if isinstance(body, list) else [body])]
    assert ids(receiver.wait_for(len(sent))) == ids(sent)


@pytest.mark.parametrize("fault", ["503", "503 before the body", "no reply"])
@pytest.mark.parametrize(("proxy", "loads"), [("haproxy", WITHIN_THE_BUFFER), ("nginx", LOADS)])
def test_what_one_ingress_fails_goes_to_the_other(start_proxy, failing, well, receiver, proxy, loads, fault):
    failing.fault = fault
    post = start_proxy(proxy, failing, well)
    for load in loads:
        failing.posts.clear()
        receiver.accepted.clear()
        assert_none_lost(post, LOADS[load](), receiver)
        assert failing.posts, f"none of '{load}' met the fault"


@pytest.mark.parametrize("proxy", ["haproxy", "nginx"])
def test_an_ingress_without_room_costs_no_event(start_proxy, make_relay, well, receiver, proxy):
    full = make_relay(
        role="ingress",
        redis={"url": f"redis://127.0.0.1:{free_port()}"},
        spool={"max_size": "1MiB"},
        destinations={"siem": to_http(receiver)},
    )
    post = start_proxy(proxy, full, well)
    # It fills up behind the proxy's back, so the first requests come before any check has failed.
    for size in (256 * KIB, 16 * KIB, KIB, 0):
        assert any(full.post(padded(size)).status == 503 for _ in range(1000))
    assert_none_lost(post, [padded(KIB) for _ in range(100)], receiver)


def test_haproxy_passes_on_bodies_over_its_buffer_while_one_ingress_is_down(
    start_proxy, failing, well, receiver
):
    post = start_proxy("haproxy", failing, well)
    failing.shutdown()
    failing.server_close()
    assert_none_lost(post, LOADS["over the buffer"]() + LOADS["the largest"](), receiver)


def test_haproxy_cannot_send_a_body_over_its_buffer_again(start_proxy, failing, well):
    """The limit that the manual states."""
    answers = Counter(start_proxy("haproxy", failing, well)(LOADS["over the buffer"]()))
    assert failing.posts
    assert answers == {"503": len(failing.posts), "202": answers.total() - len(failing.posts)}
