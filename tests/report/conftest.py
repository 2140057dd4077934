import shutil

import pytest

_QUIET = ("gpu", "quic", "background-networking", "component-update", "sync")


@pytest.fixture(scope="module")
def chromium():
    names = ("chromium", "chromium-browser", "google-chrome")
    path = next(filter(None, map(shutil.which, names)), None)
    if path is None:
        pytest.skip(f"none of {', '.join(names)} is on PATH")
    api = pytest.importorskip("playwright.sync_api")
    with api.sync_playwright() as playwright:
        browser = playwright.chromium.launch(
            executable_path=path, args=[f"--disable-{each}" for each in _QUIET]
        )
        yield browser
        browser.close()


@pytest.fixture
def open_report(chromium, tmp_path):
    """Open a copy of a report, alone in its folder. It must log nothing and fetch nothing."""
    context, faults = chromium.new_context(offline=True, viewport={"width": 1280, "height": 800}), []

    def open_(folder, name="report.html"):
        address = shutil.copy(folder / name, tmp_path / "alone.html").as_uri()
        page = context.new_page()
        page.on("console", lambda message: faults.append(message.text))
        page.on("pageerror", faults.append)
        page.on("request", lambda r: r.url.startswith((address, "data:")) or faults.append(r.url))
        page.goto(address)
        assert page.evaluate("[...document.images].every((image) => image.naturalWidth > 0)")
        return page

    yield open_
    context.close()
    assert not faults
