import os
import shutil

import numpy as np
import pytest

from benchmarks.running.browser import chromium
from benchmarks.simulated.records import generated_record, synthetic_images
from bids_mrfseg.group.level import ExpectedScan


@pytest.fixture
def record():
    return generated_record(ExpectedScan("sub-01", {"subject": "01"}), np.random.default_rng(0))


@pytest.fixture(scope="session")
def images():
    return synthetic_images(spacing=3)


# Playwright holds an event loop while it is open, so it does not outlive a module.
@pytest.fixture(scope="module")
def browser():
    if shutil.which("chromium") is None:
        stop = pytest.fail if os.environ.get("CI") == "true" else pytest.skip
        stop("chromium is not on the PATH")
    with chromium() as launched:
        yield launched


@pytest.fixture
def page(browser):
    """A page that fails its test if it logs an error, or asks for anything but a page."""
    faults = []

    def check(request):
        url = request.url
        is_allowed = request.is_navigation_request() or url.endswith("_dseg.webp")
        if not url.startswith(("data:", "blob:")) and not (is_allowed and url.startswith("file:")):
            faults.append(url)

    context = browser.new_context(viewport={"width": 1280, "height": 800})
    context.on("request", check)
    context.on("console", lambda message: faults.append(message.text))
    context.on("weberror", lambda error: faults.append(str(error.error)))
    yield context.new_page()
    context.close()
    assert faults == []
