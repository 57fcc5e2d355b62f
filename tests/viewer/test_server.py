import http.client
import threading

import pytest

from dsmbuild import DsmbuildError, Params
from dsmbuild.viewer.server import Server


@pytest.fixture
def server():
    routes = {
        "/": lambda _: ("text/html", b"page"),
        "/k": lambda q: ("text/plain", b"%g" % Params().updated(q).smooth.k),
    }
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
    assert server.server_address[0] == "127.0.0.1" and ask(server, "/") == (200, b"page")
    assert ask(
        server, "/k?smooth.k=2", {"Origin": server.url[:-1], "Sec-Fetch-Site": "same-origin"}
    ) == (200, b"2")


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
    done = []
    server.routes["/do/it"] = lambda _: done.append(1) or ("text/plain", b"")
    assert (
        ask(server, "/do/it")[0] == 404
        and ask(server, "/do/it", {"Origin": "http://other.invalid"}, "POST")[0] == 403
    )
    assert (
        not done and ask(server, "/do/it", {"Origin": server.url[:-1]}, "POST")[0] == 200 and done
    )


def test_a_bad_value_is_named_and_the_server_goes_on(server):
    status, message = ask(server, "/k?smooth.k=-1")
    assert status == 400 and b"smooth.k must be" in message and ask(server, "/")[0] == 200


def test_a_port_in_use_is_named(server):
    with pytest.raises(DsmbuildError, match="--port"):
        Server({}, server.server_port)
