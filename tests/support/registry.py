"""As much of a Schema Registry as the client library's serializers and the worker use, on loopback."""

import json
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import unquote, urlsplit

from tests.support.kafka import unique


class Registry(ThreadingHTTPServer):
    """Set `failure` to an HTTP status to fail every request, or clear `awake` to leave them hanging."""

    def __init__(self):
        super().__init__(("127.0.0.1", 0), _Handler)
        # The worker keeps one cache for each URL, and a port can come round again.
        self.url = f"http://127.0.0.1:{self.server_port}/{unique('registry')}"
        self.schemas, self.subjects, self.requests = [], {}, []
        self.failure = self.authorization = None
        self.awake = threading.Event()
        self.awake.set()

    def __enter__(self):
        threading.Thread(target=self.serve_forever, args=(0.01,), daemon=True).start()
        return self

    def __exit__(self, *_):
        self.awake.set()
        self.shutdown()
        self.server_close()

    def answer(self, path, query, body):
        match path:
            case ["schemas", "ids", number] if 0 < int(number) <= len(self.schemas):
                return 200, self._schema(int(number), query)
            case ["schemas", "ids", _]:
                return 404, {"error_code": 40403, "message": "Schema not found"}
            case ["subjects", subject, "versions", version]:
                number = self.subjects[subject][int(version) - 1]
                return 200, self._schema(number, query) | {"subject": subject, "id": number, "version": int(version)}
            case ["subjects", subject] | ["subjects", subject, "versions"]:
                self.schemas += [body] * (body not in self.schemas)
                number, versions = self.schemas.index(body) + 1, self.subjects.setdefault(subject, [])
                versions += [number] * (number not in versions)
                return 200, body | {"subject": subject, "id": number, "version": versions.index(number) + 1}
        return 404, {"error_code": 404, "message": "HTTP 404 Not Found"}

    def _schema(self, number, query):
        schema = self.schemas[number - 1]
        as_text = schema.get("schemaType") == "PROTOBUF" and "format=serialized" not in query
        return schema | {"schema": 'syntax = "proto3";'} if as_text else schema


class _Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        registry, url = self.server, urlsplit(self.path)
        body = json.loads(self.rfile.read(int(self.headers.get("Content-Length", 0))) or "null")
        registry.requests.append(self.path)
        registry.awake.wait()
        denied = registry.authorization not in (None, self.headers.get("Authorization"))
        if status := registry.failure or 401 * denied:
            answer = {"error_code": status, "message": "failure"}
        else:
            status, answer = registry.answer([unquote(part) for part in url.path.split("/")[2:]], url.query, body)
        self.send_response(status)
        self.end_headers()
        self.wfile.write(json.dumps(answer).encode())

    do_POST = do_GET

    def log_message(self, *_):
        pass
