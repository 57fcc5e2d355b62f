import shutil
import signal
import subprocess
import sys

import pytest

from tests.support import program

SOFTWARE_GL = ["--use-angle=swiftshader", "--enable-unsafe-swiftshader"]


@pytest.fixture(scope="package")
def chromium():
    path = shutil.which(program("chromium"))
    from playwright.sync_api import sync_playwright

    with sync_playwright() as driver:
        yield driver.chromium.launch(executable_path=path, args=SOFTWARE_GL)


@pytest.fixture
def tab(chromium):
    """Fails the test if its page logs an error, opens a dialog, or asks for anything that is not on loopback."""
    page, trouble = chromium.new_page(viewport={"width": 1200, "height": 800}), []
    page.set_default_timeout(120_000)
    page.on("console", lambda message: message.type == "error" and trouble.append(message.text))
    page.on("pageerror", lambda error: trouble.append(str(error)))
    page.on("dialog", lambda dialog: (trouble.append(dialog.message), dialog.dismiss()))

    def guard(route):
        if route.request.url.startswith(("file:", "http://127.0.0.1:")):
            return route.continue_()
        trouble.append(route.request.url)
        route.abort()

    page.route("**/*", guard)
    yield page
    page.close()
    assert not trouble


@pytest.fixture
def served(tmp_path):
    """Starts a command that serves a page, and gives its address. Ctrl-C must end it well."""
    processes = []

    def start(*arguments):
        command = [sys.executable, "-m", "dsmbuild", *map(str, arguments), "--no-browser"]
        processes.append(
            subprocess.Popen(
                command, stdout=subprocess.PIPE, text=True, cwd=tmp_path, preexec_fn=_heed
            )
        )
        return processes[-1].stdout.readline().strip()

    yield start
    for process in processes:
        process.send_signal(signal.SIGINT)
        assert process.wait(60) == 0


def _heed():
    """A job in the background inherits a Ctrl-C that is ignored."""
    signal.signal(signal.SIGINT, signal.default_int_handler)
