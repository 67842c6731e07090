"""Reading a worker's HTTP endpoints."""

from contextlib import closing
from http.client import HTTPConnection

from prometheus_client.parser import text_string_to_metric_families


def get(port, path):
    """The status and the body, or (None, "") while nothing listens."""
    with closing(HTTPConnection("127.0.0.1", port, timeout=60)) as connection:
        try:
            connection.request("GET", path)
        except ConnectionRefusedError:
            return None, ""
        response = connection.getresponse()
        return response.status, response.read().decode()


def scrape(port):
    return [sample for family in text_string_to_metric_families(get(port, "/metrics")[1]) for sample in family.samples]
