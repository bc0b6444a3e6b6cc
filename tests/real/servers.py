"""OpenSearch and MinIO as real processes, on loopback."""

import contextlib
import http.client
import json
import os
import shutil
import subprocess

from tests.harness.relay import Response, environment
from tests.harness.waiting import free_port, until


class Server:
    """A subclass sets `command`, `options` for Popen, and `READY`, a path that gives 200 once it serves."""

    def __init__(self, folder):
        self.port, self._log = free_port(), folder / "server.log"
        self.url = f"http://127.0.0.1:{self.port}"

    def __enter__(self):
        return self.start()

    def __exit__(self, *_):
        self.kill()

    def start(self):
        with self._log.open("ab") as log:
            self._process = subprocess.Popen(self.command, stdout=log, stderr=log, **self.options)
        try:
            until(self._is_ready, self._output, 300)
        except BaseException:
            self.kill()
            raise
        return self

    def kill(self):
        self._process.kill()
        self._process.wait()

    def request(self, method, path, body=None):
        with contextlib.closing(http.client.HTTPConnection("127.0.0.1", self.port, timeout=90)) as connection:
            data = None if body is None else json.dumps(body)
            connection.request(method, path, data, {"Content-Type": "application/json"})
            reply = connection.getresponse()
            return Response(reply.status, reply.headers, reply.read())

    def _is_ready(self):
        assert self._process.poll() is None, self._output()
        with contextlib.suppress(OSError):
            return self.request("GET", self.READY).status == 200
        return False

    def _output(self):
        return f"{self.command[0]}, which wrote:\n{self._log.read_text(errors='replace')[-4000:]}"


class OpenSearch(Server):
    READY = "/_cluster/health?wait_for_status=yellow&timeout=1s"

    def __init__(self, servers, folder):
        """`nobody` must be able to reach `folder`, which becomes the server's home."""
        super().__init__(folder)
        installed = servers / "libexec" / "opensearch"
        for name in ("bin", "config"):
            shutil.copytree(installed / name, folder / name)
        for name in ("agent", "lib", "modules"):
            (folder / name).symlink_to(installed / name)
        for name in ("data", "extensions", "logs", "plugins", "tmp"):
            (folder / name).mkdir()
        settings = {
            "discovery.type": "single-node",
            "network.host": "127.0.0.1",
            "http.port": self.port,
            "transport.port": free_port(),
            # The default is a share of the disk, which a developer's may have passed.
            **self.watermarks("1mb"),
        }
        (folder / "config" / "opensearch.yml").write_text(json.dumps(settings))
        variables = {
            "OPENSEARCH_JAVA_HOME": str(servers / "lib" / "jvm"),
            "OPENSEARCH_HOME": str(folder),
            "OPENSEARCH_PATH_CONF": str(folder / "config"),
            "OPENSEARCH_TMPDIR": str(folder / "tmp"),
            "OPENSEARCH_JAVA_OPTS": "-Xms768m -Xmx768m -XX:TieredStopAtLevel=1",
        }
        self.command = [folder / "bin" / "opensearch"]
        self.options = {"cwd": folder, "env": environment(variables)}
        if os.geteuid() == 0:
            subprocess.run(["chown", "-hR", "nobody", folder], check=True)
            self.options |= {"user": "nobody", "group": "nogroup", "extra_groups": []}

    @staticmethod
    def watermarks(free):
        """The settings that block writes when the disk has less free space than this."""
        levels = ("low", "high", "flood_stage")
        return {f"cluster.routing.allocation.disk.watermark.{level}": free for level in levels}

    def call(self, method, path, body=None):
        reply = self.request(method, path, body)
        assert reply.status < 300, reply.body
        return reply.json()

    def count(self, index, query=None):
        self.call("POST", f"/{index}/_refresh")
        return self.call("POST", f"/{index}/_count", {"query": query or {"match_all": {}}})["count"]

    def documents(self, index):
        self.call("POST", f"/{index}/_refresh")
        hits = self.call("GET", f"/{index}/_search?size=10000&track_total_hits=true")["hits"]
        assert len(hits["hits"]) == hits["total"]["value"]
        return [hit["_source"] for hit in hits["hits"]]


class Minio(Server):
    READY = "/minio/health/cluster"
    USER, PASSWORD = "relay-test", "relay-test-password"

    def __init__(self, program, folder):
        super().__init__(folder)
        address = f"127.0.0.1:{self.port}"
        self.command = [program, "server", folder / "data", "--address", address, "--certs-dir", folder / "c"]
        variables = dict.fromkeys(("MINIO_UPDATE", "MINIO_BROWSER", "MINIO_CALLHOME_ENABLE"), "off")
        variables |= {"MINIO_ROOT_USER": self.USER, "MINIO_ROOT_PASSWORD": self.PASSWORD, "HOME": str(folder)}
        self.options = {"env": variables}
