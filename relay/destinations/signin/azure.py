"""Microsoft Entra ID's managed identities and workload identity federation.

Each token comes from a new credential. An old one would answer from its cache with a token that was refused.
"""

import logging
import os
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from azure.core.pipeline.transport import RequestsTransport
from azure.identity import ManagedIdentityCredential, WorkloadIdentityCredential

from relay.destinations.http_client import WebSettings
from relay.destinations.signin.calls import failure
from relay.destinations.signin.oauth import Expiring
from relay.destinations.signin.session import LibrarySession

_CHECK_MANAGED = (
    "check that this machine is in Azure and has a managed identity;"
    " a user-assigned one needs its own in 'client_id' or AZURE_CLIENT_ID"
)
_CHECK_WORKLOAD = (
    "check 'tenant_id', 'client_id', 'token_file' and 'cloud',"
    " and that the identity has a federated credential for the token's issuer and subject"
)
_LABEL_THE_POD = "set it, or on AKS give the pod the label azure.workload.identity/use: 'true'"

logging.getLogger("azure.identity").setLevel(logging.ERROR)  # It would repeat each failure, with the reply.


def managed_token(settings: WebSettings, scope: str, client_id: str | None) -> Expiring[str]:
    # As DefaultAzureCredential does. ManagedIdentityCredential does not read the variable.
    client_id = client_id or os.environ.get("AZURE_CLIENT_ID") or None
    return _token(settings, scope, _CHECK_MANAGED, ManagedIdentityCredential, client_id=client_id)


def workload_token(
    settings: WebSettings,
    scope: str,
    authority: str,
    tenant_id: str | None,
    client_id: str | None,
    token_file: Path | None,
) -> Expiring[str]:
    return _token(
        settings,
        scope,
        _CHECK_WORKLOAD,
        WorkloadIdentityCredential,
        authority=authority,
        tenant_id=_given("tenant_id", tenant_id, "AZURE_TENANT_ID"),
        client_id=_given("client_id", client_id, "AZURE_CLIENT_ID"),
        token_file_path=_given("token_file", token_file, "AZURE_FEDERATED_TOKEN_FILE"),
    )


def _given(key: str, value: str | Path | None, variable: str) -> str:
    if found := value or os.environ.get(variable):
        return str(found)
    raise failure(f"no access token: neither '{key}' nor {variable} is set", _LABEL_THE_POD)


def _token(
    settings: WebSettings, scope: str, advice: str, kind: Callable[..., Any], **identity: str | None
) -> Expiring[str]:
    with LibrarySession(settings) as session:
        transport = RequestsTransport(session=session, session_owner=False)
        try:
            # The engine retries, and meanwhile says why. The library would do so in silence for a minute.
            token = kind(transport=transport, retry_total=0, **identity).get_token(scope)
        except Exception as error:
            raise session.failure(error, advice) from None
    return Expiring(token.token, token.expires_on - time.time())
