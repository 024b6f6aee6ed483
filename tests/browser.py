import os
import shutil

import pytest
from selenium import webdriver

QUIET = """headless disable-gpu disable-quic no-first-run disable-background-networking
disable-component-update disable-sync"""


@pytest.fixture(scope="module")
def browser(tmp_path_factory):
    """A headless Chromium that records its console and its requests."""
    names = ("chromium", "chromium-browser", "google-chrome")
    binary, driver = (
        next(filter(None, map(shutil.which, names)), None),
        shutil.which("chromedriver"),
    )
    if not (binary and driver):
        (pytest.fail if os.environ.get("BFEMJAX_NEED_BROWSER") else pytest.skip)(
            "needs Chromium and chromedriver on the PATH"
        )
    options = webdriver.ChromeOptions()
    options.binary_location = binary
    flags = [
        *QUIET.split(),
        "window-size=1200,1000",
        f"user-data-dir={tmp_path_factory.mktemp('browser')}",
    ]
    # Chromium does not start as root with its sandbox.
    for flag in flags + ["no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0):
        options.add_argument(f"--{flag}")
    options.set_capability("goog:loggingPrefs", {"browser": "ALL", "performance": "ALL"})
    with pytest.MonkeyPatch.context() as patch:
        # The driver is on this machine, and must not be sought through a proxy.
        patch.setenv("no_proxy", "localhost,127.0.0.1")
        with webdriver.Chrome(options, webdriver.ChromeService(driver)) as browser:
            yield browser
