"""Headless Chromium, driven through the DevTools protocol on a pipe."""

import base64
import json
import os
import select
import subprocess
from pathlib import Path
from typing import Any

from waiting import PATIENCE, until

FLAGS = [
    "--headless",
    "--remote-debugging-pipe",
    "--disable-gpu",
    "--disable-dev-shm-usage",
    "--hide-scrollbars",
    # It is to reach nothing but the relay.
    "--disable-background-networking",
    "--disable-component-update",
    "--no-proxy-server",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
]


class Browser:
    """One tab. `events` holds what the browser has reported since the page was opened."""

    def __init__(self, profile: Path) -> None:
        # Chromium does not start as root with its sandbox on.
        flags = [*FLAGS, f"--user-data-dir={profile}", *(["--no-sandbox"] if os.geteuid() == 0 else [])]
        # It reads commands from descriptor 3 and answers on 4.
        command = ["sh", "-c", 'exec "$@" 3<&0 4>&1 <&- >/dev/null', "sh", os.environ.get("CHROMIUM", "chromium")]
        pipe = subprocess.PIPE
        self._process = subprocess.Popen([*command, *flags], stdin=pipe, stdout=pipe, stderr=subprocess.DEVNULL)
        self._unread, self._calls = b"", 0
        self._session: dict[str, str] = {}
        self.events: list[dict[str, Any]] = []
        tab = self.call("Target.createTarget", url="about:blank")
        self._session = self.call("Target.attachToTarget", flatten=True, **tab)
        for domain in ("Log", "Network", "Runtime"):
            self.call(f"{domain}.enable")

    def call(self, method: str, **params: object) -> dict[str, Any]:
        self._calls += 1
        message = {"id": self._calls, "method": method, "params": params, **self._session}
        self._process.stdin.write(json.dumps(message).encode() + b"\0")
        self._process.stdin.flush()
        while (answer := self._receive()).get("id") != self._calls:
            self.events.append(answer)
        assert "error" not in answer, answer
        return answer["result"]

    def _receive(self) -> dict[str, Any]:
        output = select.poll()
        output.register(self._process.stdout, select.POLLIN)
        while b"\0" not in self._unread:
            assert output.poll(PATIENCE * 1000), "Chromium does not answer"
            more = os.read(self._process.stdout.fileno(), 1 << 20)
            assert more, "Chromium has ended"
            self._unread += more
        message, self._unread = self._unread.split(b"\0", 1)
        return json.loads(message)

    def open(self, url: str, width: int = 1280, height: int = 900) -> None:
        """Returns when the page shows the relay's first answer."""
        self.call("Page.navigate", url="about:blank")
        self.call("Emulation.setDeviceMetricsOverride", width=width, height=height, deviceScaleFactor=1, mobile=False)
        self.events.clear()
        self.call("Page.navigate", url=url)
        until(lambda: self.evaluate("document.querySelector('main')?.hidden === false"), "the page to fill")

    def evaluate(self, expression: str) -> Any:  # noqa: ANN401 - whatever the script gives
        outcome = self.call("Runtime.evaluate", expression=expression, returnByValue=True)
        assert "exceptionDetails" not in outcome, outcome
        return outcome["result"].get("value")

    def texts(self, selector: str) -> list[str]:
        """The visible text of each element, with single spaces."""
        found = f"[...document.querySelectorAll({json.dumps(selector)})].filter((node) => node.checkVisibility())"
        return [" ".join(text.split()) for text in self.evaluate(f"{found}.map((node) => node.innerText)")]

    def text(self, selector: str) -> str:
        return " ".join(self.texts(selector))

    def screenshot(self, path: Path) -> None:
        path.write_bytes(base64.b64decode(self.call("Page.captureScreenshot")["data"]))

    def close(self) -> None:
        self._session = {}
        self.call("Browser.close")
        self._process.communicate(timeout=PATIENCE)
