"""One real broker with a listener for each kind of security, and with ACLs enforced."""

import base64
import json
import threading
import time
from http.server import BaseHTTPRequestHandler, HTTPServer
from types import SimpleNamespace
from urllib.parse import parse_qs

import pytest
import trustme
from confluent_kafka.admin import ScramCredentialInfo, ScramMechanism, UserScramCredentialUpsertion
from cryptography import x509
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.serialization import pkcs12

PASSWORD = "s3cret-of-the-test"
MODULES = "org.apache.kafka.common.security"


def write_identity(folder, name, leaf):
    key = serialization.load_pem_private_key(leaf.private_key_pem.bytes(), None)
    certificate = leaf.cert_chain_pems[0].bytes()
    key_pem = key.private_bytes(
        serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
    )
    locked = serialization.BestAvailableEncryption(PASSWORD.encode())
    store = pkcs12.serialize_key_and_certificates(b"id", key, x509.load_pem_x509_certificate(certificate), None, locked)
    for suffix, content in {"key": key_pem, "crt": certificate, "pem": key_pem + certificate, "p12": store}.items():
        (folder / f"{name}.{suffix}").write_bytes(content)


class TokenIssuer(BaseHTTPRequestHandler):
    """OAuth's client-credentials grant. Its tokens are unsigned, which the broker's default validator accepts."""

    def do_POST(self):
        form = parse_qs(self.rfile.read(int(self.headers["Content-Length"])).decode())
        credentials = base64.b64decode(self.headers["Authorization"].split()[1]).decode()
        accepted = credentials == f"owner:{PASSWORD}" and form["grant_type"] == ["client_credentials"]
        claims = {"sub": "owner", "iat": int(time.time()), "exp": int(time.time()) + 600}
        parts = [base64.urlsafe_b64encode(json.dumps(part).encode()).rstrip(b"=") for part in ({"alg": "none"}, claims)]
        answer = {"access_token": b".".join([*parts, b""]).decode()} if accepted else {"error": "invalid_client"}
        self.send_response(200 if accepted else 401)
        self.send_header("Content-Type", "application/json")
        self.end_headers()
        self.wfile.write(json.dumps(answer).encode())

    def log_message(self, *_):
        pass


@pytest.fixture(scope="session")
def secured(private_broker, tmp_path_factory):
    """`owner` may do anything; `worker` and `reader` only what a test grants them."""
    folder, authority = tmp_path_factory.mktemp("tls"), trustme.CA()
    authority.cert_pem.write_to_path(folder / "ca.pem")
    trustme.CA().cert_pem.write_to_path(folder / "other-ca.pem")
    write_identity(folder, "broker", authority.issue_cert("127.0.0.1"))
    write_identity(folder, "client", authority.issue_cert("client.test", common_name="owner"))
    users = " ".join(f'user_{user}="{PASSWORD}"' for user in ("owner", "reader"))
    properties = {
        "authorizer.class.name": "org.apache.kafka.metadata.authorizer.StandardAuthorizer",
        "super.users": "User:ANONYMOUS;User:owner",
        "ssl.keystore.type": "PEM",
        "ssl.keystore.location": folder / "broker.pem",
        "ssl.truststore.type": "PEM",
        "ssl.truststore.location": folder / "ca.pem",
        "ssl.principal.mapping.rules": "RULE:.*CN=([^,]+).*/$1/",
        "listener.name.mutual.ssl.client.auth": "required",
        "sasl.enabled.mechanisms": "PLAIN,SCRAM-SHA-512,OAUTHBEARER",
        "listener.name.sasl.plain.sasl.jaas.config": f"{MODULES}.plain.PlainLoginModule required {users};",
        "listener.name.sasl.scram-sha-512.sasl.jaas.config": f"{MODULES}.scram.ScramLoginModule required;",
        "listener.name.sasl.oauthbearer.sasl.jaas.config": f"{MODULES}.oauthbearer.OAuthBearerLoginModule required;",
    }
    listeners = {"TLS": "SSL", "MUTUAL": "SSL", "SASL": "SASL_SSL", "ASTRAY": "PLAINTEXT"}
    with private_broker(properties, listeners) as broker, HTTPServer(("127.0.0.1", 0), TokenIssuer) as issuer:
        scram = ScramCredentialInfo(ScramMechanism.SCRAM_SHA_512, 4096)
        logins = [UserScramCredentialUpsertion(user, scram, PASSWORD.encode()) for user in ("owner", "worker")]
        for answer in broker.admin.alter_user_scram_credentials(logins).values():
            answer.result(60)
        threading.Thread(target=issuer.serve_forever, daemon=True).start()
        token_url = f"http://127.0.0.1:{issuer.server_port}/token"
        yield SimpleNamespace(broker=broker, folder=folder, password=PASSWORD, token_url=token_url)
        issuer.shutdown()
