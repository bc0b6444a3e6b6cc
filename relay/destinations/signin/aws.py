"""AWS credentials, a role to assume with them, and Signature Version 4. It serves S3 and OpenSearch."""

import hashlib
import os
import re
import ssl
from collections.abc import Iterator, Mapping
from contextlib import closing, contextmanager
from functools import partial
from pathlib import Path
from typing import Any, Protocol

from msgspec.structs import replace
from yarl import URL

from relay import import_lock, secrets
from relay.config import SettingError
from relay.destinations.http_client import WebSettings
from relay.destinations.signin.calls import KEEPS_TRYING, SharedCall, failure, is_passing, unreachable
from relay.destinations.signin.oauth import Expiring, Renewed
from relay.destinations.threads import in_own_thread
from relay.logs import describe
from relay.network.errors import NetworkError, TlsError
from relay.network.proxies import proxy_for

_MISSING = "no AWS credentials"
_SESSION_NAME = "gitlab-audit-relay"
_ROLE_SECONDS = 3600  # Every role allows this, and a role that is assumed by another allows no more.
_ROLE = re.compile(r"arn:[a-z-]+:iam::\d{12}:role/[!-~]+")
_THROTTLED = ("Throttling", "ThrottlingException", "RequestLimitExceeded", "IDPCommunicationError")
_AGENT_FAILED = re.compile(r"Received (?:non 200 response \(?(\d+)|error when attempting to retrieve)")
"""botocore tells only in words what became of a request to ECS's or Pod Identity's agent."""
_WHERE_CREDENTIALS = (
    "set 'access_key_id' and 'secret_access_key' or AWS's environment variables,"
    " or 'instance_role: true' on EC2, ECS or EKS"
)
_CHECK_THE_ROLE = (
    "check 'role_arn' and 'external_id', that the role trusts the relay's own AWS identity,"
    " and that this identity is allowed sts:AssumeRole"
)


class AwsLogin(Protocol):
    """The settings that say who the relay is to AWS."""

    @property
    def access_key_id(self) -> str | None: ...
    @property
    def secret_access_key(self) -> str | None: ...
    @property
    def session_token(self) -> str | None: ...
    @property
    def instance_role(self) -> bool: ...
    @property
    def role_arn(self) -> str | None: ...
    @property
    def external_id(self) -> str | None: ...


def check_login(login: AwsLogin) -> None:
    if (login.access_key_id is None) != (login.secret_access_key is None):
        raise ValueError("give both 'access_key_id' and 'secret_access_key', or neither")
    if login.session_token and not login.access_key_id:
        raise SettingError("session_token", "needs 'access_key_id' too")
    if login.role_arn and not _ROLE.fullmatch(login.role_arn):
        raise SettingError("role_arn", "is not a role such as arn:aws:iam::123456789012:role/audit-writer")
    if login.external_id and not login.role_arn:
        raise SettingError("external_id", "needs 'role_arn' too")


def ambient_region() -> str | None:
    return os.environ.get("AWS_REGION") or os.environ.get("AWS_DEFAULT_REGION")


class AwsSigner:
    def __init__(self, name: str, settings: WebSettings, login: AwsLogin, service: str, region: str) -> None:
        self._settings, self._login, self._service, self._region = settings, login, service, region
        self._source: Any = None
        self._own = SharedCall(self._own_keys, settings.timeout, _MISSING)
        assume = SharedCall(self._role_keys, settings.timeout, _MISSING)
        self._role = Renewed(name, assume) if login.role_arn else None

    async def sign(
        self, method: str, url: str, headers: Mapping[str, str], body: bytes | None
    ) -> dict[str, str]:
        """`headers` with the signature, for `url` and `body` just as they are sent. Raises SendError."""
        keys = await (self._role.get() if self._role else self._own())
        return await in_own_thread(lambda: self._sign(keys, method, url, dict(headers), body))

    def forget(self) -> None:
        """The credentials were refused. A file may hold newer ones by now, and a role gives new ones."""
        self._source = None
        if self._role:
            self._role.renew_soon()

    def _sign(
        self, keys: Any, method: str, url: str, headers: dict[str, str], body: bytes | None
    ) -> dict[str, str]:
        with import_lock.ONE_AT_A_TIME:
            from botocore.auth import S3SigV4Auth, SigV4Auth
            from botocore.awsrequest import AWSRequest

        _remember(keys)
        if self._service != "s3":  # OpenSearch Serverless demands it, and only the signer for S3 adds it.
            headers["x-amz-content-sha256"] = hashlib.sha256(body or b"").hexdigest()
        request = AWSRequest(method, url, headers, body)
        (S3SigV4Auth if self._service == "s3" else SigV4Auth)(keys, self._service, self._region).add_auth(
            request
        )
        return dict(request.headers)

    def _own_keys(self) -> Any:
        with _failures(_MISSING, _WHERE_CREDENTIALS):
            source = self._source = self._source or self._find_source()
            keys = source.get_frozen_credentials()  # Renews those that are about to expire.
        _remember(keys)
        return keys

    def _find_source(self) -> Any:
        with import_lock.ONE_AT_A_TIME:
            from botocore.credentials import Credentials
            from botocore.exceptions import NoCredentialsError

        login = self._login
        if login.access_key_id:
            return Credentials(login.access_key_id, login.secret_access_key, login.session_token)
        if (credentials := self._session().get_credentials()) is None:
            raise NoCredentialsError
        return credentials

    def _role_keys(self) -> Expiring[Any]:
        with import_lock.ONE_AT_A_TIME:
            from botocore.credentials import ReadOnlyCredentials

        own, login = self._own_keys(), self._login
        role = {"RoleArn": login.role_arn, "RoleSessionName": _SESSION_NAME, "DurationSeconds": _ROLE_SECONDS}
        if login.external_id:
            role["ExternalId"] = login.external_id
        with _failures("cannot assume 'role_arn'", _CHECK_THE_ROLE):
            session = self._session()
            session.set_credentials(own.access_key, own.secret_key, own.token)
            try:
                with closing(session.create_client("sts")) as sts:
                    given = sts.assume_role(**role)["Credentials"]
            except Exception:
                self._source = None
                raise
            keys = ReadOnlyCredentials(given["AccessKeyId"], given["SecretAccessKey"], given["SessionToken"])
        return Expiring(keys, _ROLE_SECONDS)

    def _session(self) -> Any:
        with import_lock.ONE_AT_A_TIME:
            from botocore.config import Config
            from botocore.httpsession import URLLib3Session
            from botocore.session import Session

        session = Session()
        session.set_config_variable("region", self._region)
        # What is set here also reaches the clients that botocore makes by itself, as for a web identity.
        # `standard` is the region's own endpoint. `auto` would ask the metadata service.
        retries = {"total_max_attempts": 1, "mode": "standard"}
        session.set_default_client_config(Config(retries=retries, defaults_mode="standard"))
        bundle = session.get_config_variable("ca_bundle") or os.environ.get("REQUESTS_CA_BUNDLE")
        session.register("before-send", partial(self._send, bundle))
        providers = session.get_component("credential_provider")
        if self._login.instance_role:
            # botocore has no setting that keeps HTTP_PROXY from the metadata service.
            timeout = session.get_config_variable("metadata_service_timeout")
            providers.get_provider("iam-role")._role_fetcher._session = URLLib3Session(timeout=timeout)
        else:
            providers.remove("container-role")
            providers.remove("iam-role")
        return session

    def _send(self, bundle: str | None, request: Any, **_: object) -> Any:
        with import_lock.ONE_AT_A_TIME:
            from botocore.awsrequest import AWSResponse
            from botocore.httpsession import get_cert_path

            from relay.network import blocking

        settings = self._settings

        def trust() -> ssl.SSLContext:
            """`tls` may be meant for a private store alone, so it only adds to what botocore would trust."""
            ca = settings.tls.ca or (Path(bundle) if bundle else None)
            return replace(settings.tls, ca=ca, verify=True).context(get_cert_path(bundle or True))

        reply = blocking.request(
            request, trust, proxy_for(URL(request.url), settings.proxy), settings.timeout
        )
        return AWSResponse(request.url, reply.status, reply.headers, reply)


def _remember(keys: Any) -> None:
    for secret in (keys.secret_key, keys.token or ""):
        secrets.remember(secret, temporary=True)


@contextmanager
def _failures(what: str, advice: str) -> Iterator[None]:
    with import_lock.ONE_AT_A_TIME:
        from botocore import exceptions
        from botocore.parsers import ResponseParserError

    try:
        yield
    except exceptions.ClientError as error:
        status = error.response.get("ResponseMetadata", {}).get("HTTPStatusCode", 0)
        passing = is_passing(status) or error.response.get("Error", {}).get("Code") in _THROTTLED
        raise failure(what, KEEPS_TRYING if passing else advice, str(error), passing=passing) from None
    except NetworkError as error:
        also = (
            "check AWS_CA_BUNDLE too; 'tls.verify' does not apply to STS"
            if isinstance(error, TlsError)
            else ""
        )
        raise unreachable(what, error, also) from None
    except exceptions.CredentialRetrievalError as error:
        found = _AGENT_FAILED.search(str(error))
        passing = found is not None and (not found[1] or is_passing(int(found[1])))
        raise failure(what, KEEPS_TRYING if passing else advice, str(error), passing=passing) from None
    except (ResponseParserError, KeyError):  # Not quoted, since a broken reply may hold a part of a key.
        raise failure(f"{what}: the reply holds none", "check what answers in the place of AWS") from None
    except Exception as error:
        raise failure(f"{what}: {describe(error)}", advice) from None
