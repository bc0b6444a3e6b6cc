"""Ruby's Net::HTTP, nginx and HAProxy as clients of the relay's own TLS."""

import json
from collections import Counter
from pathlib import Path

import pytest
import trustme

from tests.deploy.conftest import start_server  # noqa: F401
from tests.deploy.shipped import run
from tests.harness.events import events, ids
from tests.harness.relay import TOKEN, to_http
from tests.harness.tools import program
from tests.harness.waiting import free_port
from tests.real.test_proxy import KIB, padded

pytestmark = pytest.mark.real

# Neither proxy keeps its connections to the relay, or tries again.
NGINX = """daemon off; master_process off; pid nginx.pid; events {{}}
http {{ access_log off; client_max_body_size 0; client_body_temp_path body; proxy_temp_path proxy;
  fastcgi_temp_path fastcgi; uwsgi_temp_path uwsgi; scgi_temp_path scgi;
  server {{ listen 127.0.0.1:{port} ssl; ssl_certificate {pair}; ssl_certificate_key {pair};
    location / {{ proxy_pass https://127.0.0.1:{relay}; proxy_http_version 1.1; }} }} }}
"""
HAPROXY = """listen relay
  mode http
  option httpclose
  retries 0
  timeout connect 30s
  timeout client 30s
  timeout server 30s
  bind 127.0.0.1:{port} ssl crt {pair}
  server one 127.0.0.1:{relay} ssl verify none
"""


@pytest.mark.parametrize("client", ["ruby", "nginx", "haproxy"])
def test_each_client_gets_its_whole_answer(client, make_relay, receiver, start_server, tmp_path):  # noqa: F811
    authority, pair, ca = trustme.CA(), tmp_path / "pair.pem", tmp_path / "ca.pem"
    authority.issue_cert("localhost").private_key_and_cert_chain_pem.write_to_path(pair)
    authority.cert_pem.write_to_path(ca)
    relay = make_relay(tls={"cert": pair, "key": pair}, destinations={"siem": to_http(receiver)})
    port, file = relay.port if client == "ruby" else free_port(), tmp_path / "proxy.conf"
    if client != "ruby":
        text, options = {
            "nginx": (NGINX, ["-e", "stderr", "-p", tmp_path, "-c"]),
            "haproxy": (HAPROXY, ["-db", "-f"]),
        }[client]
        file.write_text(text.format(port=port, pair=pair, relay=relay.port))
        start_server([program(client), *options, file], port)

    def post(bodies, token):
        command = [program("ruby"), Path(__file__).with_name("sender.rb"), f"https://localhost:{port}/logs"]
        return Counter(run(*command, ca, token, input="\n".join(map(json.dumps, bodies))).split())

    bodies = [*events(40), *(padded(size * KIB) for size in (20, 200, 2000))]
    assert post(bodies, "a-token-of-nobody") == {"401": len(bodies)}
    assert post(bodies, TOKEN) == {"202": len(bodies)}
    assert ids(receiver.wait_for(len(bodies))) == ids(bodies)
