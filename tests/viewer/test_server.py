import http.client
import threading

import pytest

from dsmbuild import DsmbuildError, Params
from dsmbuild.viewer.server import Server


@pytest.fixture
def server():
    def smoothing_k(query):
        return "text/plain", b"%g" % Params().updated(query).smooth.k

    routes = {"/": lambda _: ("text/html", b"page"), "/k": smoothing_k}
    with Server(routes) as running:
        threading.Thread(target=running.serve_forever, args=(0.01,)).start()
        yield running
        running.shutdown()


def ask(server, path, headers=(), method="GET", body=None):
    connection = http.client.HTTPConnection(*server.server_address)
    connection.request(method, path, body, dict(headers))
    with connection.getresponse() as answer:
        return answer.status, answer.read()


def test_it_answers_its_own_page_on_loopback(server):
    assert server.server_address[0] == "127.0.0.1"
    assert ask(server, "/") == (200, b"page")
    headers = {"Origin": server.url[:-1], "Sec-Fetch-Site": "same-origin"}
    assert ask(server, "/k?smooth.k=2", headers) == (200, b"2")


@pytest.mark.parametrize(
    "header",
    [
        ("Host", "other.invalid"),
        ("Origin", "http://other.invalid"),
        ("Origin", "null"),
        ("Sec-Fetch-Site", "same-site"),
    ],
)
def test_other_sites_are_refused(server, header):
    assert ask(server, "/k", [header])[0] == 403


@pytest.mark.parametrize("path", ["/pyproject.toml", "/../pyproject.toml", "/assets/view.js"])
def test_it_serves_no_files(server, path):
    assert ask(server, path)[0] == 404


def test_only_a_post_from_its_own_page_changes_anything(server):
    calls = []

    def change(query):
        calls.append(query)
        return "text/plain", b""

    server.routes["/do/it"] = change
    assert ask(server, "/do/it")[0] == 404
    assert ask(server, "/do/it", {"Origin": "http://other.invalid"}, "POST")[0] == 403
    assert not calls
    assert ask(server, "/do/it", {"Origin": server.url[:-1]}, "POST")[0] == 200
    assert calls


def test_a_bad_value_is_named_and_the_server_goes_on(server):
    status, message = ask(server, "/k?smooth.k=-1")
    assert status == 400
    assert b"smooth.k must be" in message
    assert ask(server, "/")[0] == 200


def test_a_port_in_use_is_named(server):
    with pytest.raises(DsmbuildError, match="--port"):
        Server({}, server.server_port)
