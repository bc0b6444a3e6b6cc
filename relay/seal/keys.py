"""Ed25519 keys, in the PEM files that OpenSSL reads."""

import hashlib
import os
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from cryptography.exceptions import InvalidSignature, UnsupportedAlgorithm
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey, Ed25519PublicKey
from cryptography.hazmat.primitives.serialization import Encoding, PrivateFormat, PublicFormat

from relay.files import sync_folder, write_all

NAME = "gitlab-audit-relay"
"""A signed note wants a name for each key, and a PEM file has no place for one."""
_LONGEST_FILE = 64 * 1024


class KeyFileError(ValueError):
    """The message names the file, and never quotes it."""


@dataclass(frozen=True)
class PublicKey:
    _key: Ed25519PublicKey
    name: str = NAME

    @classmethod
    def from_bytes(cls, raw: bytes) -> "PublicKey":
        return cls(Ed25519PublicKey.from_public_bytes(raw))

    def __reduce__(self) -> tuple[object, tuple[bytes]]:
        """The library's own key cannot be pickled."""
        return self.from_bytes, (self._key.public_bytes_raw(),)

    @cached_property
    def id(self) -> str:
        """What a signed note calls the key. It is too short to trust a key by."""
        return hashlib.sha256(f"{self.name}\n\x01".encode() + self._key.public_bytes_raw()).hexdigest()[:8]

    @property
    def pem(self) -> bytes:
        return self._key.public_bytes(Encoding.PEM, PublicFormat.SubjectPublicKeyInfo)

    @property
    def fingerprint(self) -> str:
        """What `openssl pkey -pubin -outform DER | sha256sum` prints."""
        der = self._key.public_bytes(Encoding.DER, PublicFormat.SubjectPublicKeyInfo)
        return hashlib.sha256(der).hexdigest()

    def has_signed(self, text: bytes, signature: bytes) -> bool:
        try:
            self._key.verify(signature, text)
        except InvalidSignature:
            return False
        return True


class PrivateKey:
    def __init__(self, key: Ed25519PrivateKey) -> None:
        self.sign = key.sign
        self.public = PublicKey(key.public_key())


def public_path(path: Path) -> Path:
    return path.with_name(f"{path.name}.pub")


def generate(path: Path) -> PublicKey:
    """Write a key for its owner alone, and its public half beside it. Raises OSError, also if one exists."""
    key = Ed25519PrivateKey.generate()
    public = PublicKey(key.public_key())
    _write_new(
        path, key.private_bytes(Encoding.PEM, PrivateFormat.PKCS8, serialization.NoEncryption()), 0o600
    )
    try:
        _write_new(public_path(path), public.pem, 0o644)
    except OSError:
        path.unlink()
        raise
    sync_folder(path.parent)
    return public


def load_private(path: Path) -> PrivateKey:
    data = _read(path)
    try:
        key = serialization.load_pem_private_key(data, None)
    except TypeError:
        raise KeyFileError(f"{path} is encrypted, and the relay cannot ask for a passphrase") from None
    except (ValueError, UnsupportedAlgorithm):
        key = None
    if isinstance(key, Ed25519PrivateKey):
        return PrivateKey(key)
    if b"PUBLIC KEY" in data:
        raise KeyFileError(f"{path} is a public key; signing needs the private one")
    raise KeyFileError(f"{path} is not an Ed25519 key in PEM; `relay keygen FILE` writes one")


def load_public(path: Path) -> PublicKey:
    data = _read(path)
    if b"PRIVATE KEY" in data:
        raise KeyFileError(f"{path} is a private key; give its public half, {public_path(path)}")
    try:
        key = serialization.load_pem_public_key(data)
    except (ValueError, UnsupportedAlgorithm):
        key = None
    if not isinstance(key, Ed25519PublicKey):
        raise KeyFileError(f"{path} is not a public Ed25519 key in PEM, such as `relay keygen` writes")
    return PublicKey(key)


def _read(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            return file.read(_LONGEST_FILE)
    except OSError as error:
        raise KeyFileError(f"cannot read {path}: {error.strerror}") from None


def _write_new(path: Path, data: bytes, mode: int) -> None:
    descriptor = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, mode)
    try:
        write_all(descriptor, data)
        os.fsync(descriptor)
    except OSError as error:
        path.unlink()
        raise OSError(error.errno, error.strerror, str(path)) from None
    finally:
        os.close(descriptor)
