"""How someone signed in, or tried to. The method's name is GitLab's own or an administrator's."""

from typing import NamedTuple

from relay.events import JsonObject
from relay.meaning.values import word


class SignIn(NamedTuple):
    protocol: str | None = None
    factor: str | None = None
    """What GitLab itself has checked."""
    is_mfa: bool | None = None
    """None where an identity provider may have asked for a second factor."""


_PASSWORD = SignIn(factor="Password", is_mfa=False)
_OTP, _WEBAUTHN, _U2F = (SignIn(factor=factor, is_mfa=True) for factor in ("OTP", "WebAuthn", "U2F"))
_SAML, _LDAP, _OAUTH, _SMARTCARD = map(SignIn, ("SAML", "LDAP", "OAUTH 2.0", "Smartcard"))
_BY_METHOD = {
    "standard": _PASSWORD,
    **dict.fromkeys(("two-factor", "otp"), _OTP),
    **dict.fromkeys(("two-factor-via-webauthn-device", "webauthn"), _WEBAUTHN),
    **dict.fromkeys(("two-factor-via-u2f-device", "u2f"), _U2F),
    **dict.fromkeys(("github", "gitlab", "bitbucket", "salesforce", "auth0", "cognito"), _OAUTH),
    "shibboleth": _SAML,
    "jwt": SignIn("JWT"),
    "crowd": SignIn("Crowd"),
    "cas3": SignIn("CAS"),
}
# An instance may have several providers of one kind, such as `ldapmain` and `saml_2`.
_BY_PART = (
    ("smartcard", _SMARTCARD),
    ("saml", _SAML),
    ("ldap", _LDAP),
    ("kerberos", SignIn("Kerberos")),
    ("openid", SignIn("OpenID")),
    ("oidc", SignIn("OpenID")),
    ("oauth2", _OAUTH),
)
_BY_TYPE = {
    "authenticated_with_group_saml": _SAML,
    "authenticated_with_oauth": _OAUTH,
    "authenticated_with_ldap": _LDAP,
    "authenticated_with_two_factor": _OTP,
    "authenticated_with_webauthn": _WEBAUTHN,
    "login_failed_with_otp_authentication": _OTP,
    "login_failed_with_webauthn_authentication": _WEBAUTHN,
    "smartcard_authentication_created": _SMARTCARD,
}


def sign_in(event_type: str, details: JsonObject) -> SignIn | None:
    """GitLab logs every OmniAuth provider as `authenticated_with_oauth`, so the method comes first."""
    method = word(details.get("with") or details.get("failed_login"))[:100].lower()
    if not method:
        return _BY_TYPE.get(event_type)
    by_part = (how for part, how in _BY_PART if part in method)
    return _BY_METHOD.get(method) or next(by_part, _BY_TYPE.get(event_type))
