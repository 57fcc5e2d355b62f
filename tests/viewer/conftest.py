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
    """Give a browser tab, and fail the test if its page misbehaves.

    It must not log an error, open a dialog, or ask for anything that is not on loopback.
    """
    page = chromium.new_page(viewport={"width": 1200, "height": 800})
    trouble = []
    page.set_default_timeout(120_000)

    def on_console(message):
        if message.type == "error":
            trouble.append(message.text)

    def on_dialog(dialog):
        trouble.append(dialog.message)
        dialog.dismiss()

    def guard(route):
        if route.request.url.startswith(("file:", "http://127.0.0.1:")):
            return route.continue_()
        trouble.append(route.request.url)
        route.abort()

    page.on("console", on_console)
    page.on("pageerror", lambda error: trouble.append(str(error)))
    page.on("dialog", on_dialog)
    page.route("**/*", guard)
    yield page
    page.close()
    assert not trouble


@pytest.fixture
def served(tmp_path):
    """Give a function that starts a server and returns its address. Ctrl-C must end it cleanly."""
    processes = []

    def start(*arguments):
        command = [sys.executable, "-m", "dsmbuild", *map(str, arguments), "--no-browser"]
        process = subprocess.Popen(
            command, stdout=subprocess.PIPE, text=True, cwd=tmp_path, preexec_fn=_restore_ctrl_c
        )
        processes.append(process)
        return process.stdout.readline().strip()

    yield start
    for process in processes:
        process.send_signal(signal.SIGINT)
        assert process.wait(60) == 0


def _restore_ctrl_c():
    """Make Ctrl-C work again, which a job in the background inherits as ignored."""
    signal.signal(signal.SIGINT, signal.default_int_handler)
