"""POST /logs: checks the token, stores the body, and answers once it is kept."""

from relay.ingress.server import Ingress

__all__ = ["Ingress"]
