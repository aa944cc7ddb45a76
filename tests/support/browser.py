"""Opening a page in headless Chromium, through its DevTools protocol on a pair of pipes."""

import json
import os
import select
import shutil
import subprocess
from dataclasses import dataclass

import pytest

_FLAGS = [
    "--headless",
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--host-resolver-rules=MAP * ~NOTFOUND",
    "--remote-debugging-pipe",
]
_PATIENCE = 120  # seconds


@dataclass
class Visit:
    errors: list
    requests: list
    answer: object


def visit(page, profile, width, expression):
    """Load a file at this width, and evaluate a JavaScript expression in it."""
    names = ("chromium", "chromium-browser", "google-chrome")
    browser = next(filter(None, map(shutil.which, names)), None)
    if browser is None:
        (pytest.fail if os.environ.get("CI") else pytest.skip)("Chromium is not on PATH.")
    flags = [*_FLAGS, f"--user-data-dir={profile}", *["--no-sandbox"] * (os.geteuid() == 0)]
    # Chromium reads commands from descriptor 3, and answers on 4.
    command = ["sh", "-c", 'exec "$@" 3<&0 4>&1 </dev/null >/dev/null', "sh", browser, *flags]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
    with subprocess.Popen(command, bufsize=0, **pipes) as process:
        try:
            return _Connection(process).visit(page.as_uri(), width, expression)
        finally:
            process.terminate()


class _Connection:
    def __init__(self, process):
        self.process, self.unread, self.messages, self.session = process, b"", [], {}

    def visit(self, address, width, expression):
        target = self.call("Target.createTarget", url="about:blank")
        self.session = self.call("Target.attachToTarget", flatten=True, **target)
        for domain in ("Log", "Network", "Page", "Runtime"):
            self.call(f"{domain}.enable")
        screen = {"width": width, "height": 800, "deviceScaleFactor": 1, "mobile": False}
        self.call("Emulation.setDeviceMetricsOverride", **screen)
        self.messages.clear()
        self.call("Page.navigate", url=address)
        self.wait_for(lambda message: message.get("method") == "Page.loadEventFired")
        answer = self.call(
            "Runtime.evaluate", expression=expression, returnByValue=True, awaitPromise=True
        )
        complaints = ("Log.entryAdded", "Runtime.consoleAPICalled", "Runtime.exceptionThrown")
        urls = [each["request"]["url"] for each in self.events("Network.requestWillBeSent")]
        requests = [url for url in urls if url != address and not url.startswith("data:")]
        return Visit(self.events(*complaints), requests, answer["result"].get("value"))

    def events(self, *methods):
        return [each["params"] for each in self.messages if each.get("method") in methods]

    def call(self, method, **parameters):
        number = len(self.messages) + 1
        request = {"id": number, "method": method, "params": parameters, **self.session}
        self.process.stdin.write(json.dumps(request).encode() + b"\0")
        return self.wait_for(lambda message: message.get("id") == number)["result"]

    def wait_for(self, is_wanted):
        while not (found := [each for each in self.messages if is_wanted(each)]):
            assert select.select([self.process.stdout], [], [], _PATIENCE)[0], "Chromium is silent."
            received = self.process.stdout.read(1 << 20)
            assert received, "Chromium has quit."
            *whole, self.unread = (self.unread + received).split(b"\0")
            self.messages += map(json.loads, whole)
        return found[0]
