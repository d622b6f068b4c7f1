"""Throw-away TLS keys: whoever reaches a Dask port without them can run nothing."""

from __future__ import annotations

import datetime
import os
from pathlib import Path

from distributed import Security

_FILE = "key.pem"


def make_keys(folder: Path) -> None:
    """Write a key and its self-signed certificate where only this user can read them."""
    from cryptography import x509
    from cryptography.hazmat.primitives import hashes, serialization
    from cryptography.hazmat.primitives.asymmetric import ec

    key = ec.generate_private_key(ec.SECP256R1())
    name = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, "uqflow")])
    now = datetime.datetime.now(datetime.UTC)
    certificate = x509.CertificateBuilder(
        name,
        name,
        key.public_key(),
        x509.random_serial_number(),
        now - datetime.timedelta(1),
        now + datetime.timedelta(365),
    ).sign(key, hashes.SHA256())
    pem = serialization.Encoding.PEM
    folder.mkdir(mode=0o700, parents=True)
    with open(os.open(folder / _FILE, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "wb") as file:
        file.write(key.private_bytes(pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()))
        file.write(certificate.public_bytes(pem))


def security(folder: Path) -> Security:
    """Every party shows this certificate, and trusts no other."""
    file = str(folder / _FILE)
    roles = {f"tls_{role}_{part}": file for role in ("client", "scheduler", "worker") for part in ("key", "cert")}
    return Security(require_encryption=True, tls_ca_file=file, **roles)
