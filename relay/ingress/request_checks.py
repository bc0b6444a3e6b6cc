"""What both ways into the ingress share, so that they decide and count alike."""

from collections import Counter

from relay import metrics
from relay.config import Config
from relay.events.jsontext import well_formed
from relay.events.times import now_ms
from relay.ingress.bodies import BodyReader, RefusalError
from relay.ingress.commit import Committer
from relay.ingress.connection_table import ConnectionTable
from relay.ingress.tokens import Tokens
from relay.logs import Throttle, log
from relay.spool.intake import Intake
from relay.store.core.packs import Body

TOKEN_HEADER = "X-Gitlab-Event-Streaming-Token"
TYPE_HEADER = "X-Gitlab-Audit-Event-Type"
PATHS = ("/logs", "/logs/")
MAX_HEADER_BYTES = 8190
MAX_HEADERS = 100


class RequestChecks:
    def __init__(self, config: Config, intake: Intake, crowd: ConnectionTable) -> None:
        self.tokens = Tokens(config.sources)
        self.bodies = BodyReader(config.limits)
        self.committer = Committer(intake)
        self.idle_seconds = config.limits.idle_timeout
        self.draining = False
        self.handling = 0
        """Requests that have begun and are not answered."""
        self.awaited = 0
        """Bodies that the fast path is waiting for."""
        self.refused: Counter[str] = Counter()
        self._connections = crowd
        self._throttle = Throttle()

    @property
    def closes(self) -> bool:
        """Whether a 202 ends its connection. Unlike an idle timeout, that cannot cross a proxy's request."""
        return self.draining or self._connections.hogged

    def count(self, refusal: RefusalError, peer: str | None) -> None:
        """GitLab does not read the reply, so the log and the counters are the only sign of a lost event."""
        self.refused[refusal.reason] += 1
        metrics.REQUESTS_REFUSED.labels(refusal.reason).inc()
        if requests := self._throttle.due(refusal.reason):
            fields = {"status": refusal.status, "cause": str(refusal), "peer": peer}
            log.warning("request_refused", **fields, requests=requests)


def received(source: str, header_type: str, data: bytes) -> Body:
    return Body(source, well_formed(header_type.strip()), now_ms(), data)
