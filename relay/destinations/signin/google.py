"""Google's Application Default Credentials: an attached service account, federation, impersonation."""

import logging
from datetime import UTC, datetime
from typing import Any
from urllib.parse import quote

import google.auth
from google.auth import impersonated_credentials
from google.auth.credentials import with_scopes_if_required
from google.auth.exceptions import DefaultCredentialsError
from google.auth.transport.requests import Request

from relay.destinations.http_client import WebSettings, endpoint
from relay.destinations.signin.calls import failure
from relay.destinations.signin.oauth import Expiring
from relay.destinations.signin.session import LibrarySession

_WHERE_CREDENTIALS = (
    "attach a service account to this workload,"
    " or name a credential configuration file in GOOGLE_APPLICATION_CREDENTIALS"
)
_CHECK_THE_IDENTITY = (
    "check the service account of this workload,"
    " or the file in GOOGLE_APPLICATION_CREDENTIALS and the provider of its identity pool"
)
_CHECK_THE_ROLE = "; that identity needs the role Service Account Token Creator on 'impersonate'"

# It warns of each try. The relay reports the result.
logging.getLogger("google.auth").setLevel(logging.ERROR)


def default_token(
    settings: WebSettings, scope: str, impersonate: str | None, iam_endpoint: str | None
) -> Expiring[str]:
    """Looks for the credentials each time, so a file that was replaced needs no restart."""
    with LibrarySession(settings) as session:
        try:
            request = Request(session)
            # Given a scope, `default` would also ask Resource Manager for a project that nothing needs.
            credentials: Any = with_scopes_if_required(google.auth.default(request=request)[0], [scope])
            if impersonate:
                path = f"v1/projects/-/serviceAccounts/{quote(impersonate, safe='@')}:generateAccessToken"
                override = endpoint(iam_endpoint, path) if iam_endpoint else None
                credentials = impersonated_credentials.Credentials(
                    credentials, impersonate, [scope], iam_endpoint_override=override
                )
            credentials.refresh(request)
            if not credentials.token:
                raise ValueError("no token")
            lifetime = credentials.expiry and credentials.expiry.replace(tzinfo=UTC) - datetime.now(UTC)
        except DefaultCredentialsError as error:
            raise failure("no Google credentials", _WHERE_CREDENTIALS, str(error.args[0])) from None
        except Exception as error:
            advice = _CHECK_THE_IDENTITY + (_CHECK_THE_ROLE if impersonate else "")
            raise session.failure(error, advice) from None
    return (
        Expiring(credentials.token)
        if lifetime is None
        else Expiring(credentials.token, lifetime.total_seconds())
    )
