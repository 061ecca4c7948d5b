"""Opens pages in the system's Chromium, which can reach nothing but this machine."""

import re
import shutil
from contextlib import contextmanager

import pytest
from playwright.sync_api import sync_playwright

_SEEN = """() => {
  const sizes = [...document.images].flatMap(image => {
    const svg = atob(image.src.split(",")[1]), points = svg.match(/width="([\\d.]+)pt"/)[1];
    const fonts = [...svg.matchAll(/font(?:-size)?:[^;"]*?([\\d.]+)px/g)];
    return fonts.map(font => font[1] * image.width / points);
  });
  const parts = [document.documentElement, ...document.querySelectorAll(".table, .image")];
  const tables = [...document.querySelectorAll("table")];
  return {
    title: document.title, text: document.body.innerText, scripts: document.scripts.length,
    figures: [...document.images].filter(image => image.naturalWidth > 100).length,
    smallest: Math.min(...sizes),
    cut: parts.filter(part => part.scrollWidth > part.clientWidth + 1).map(part => part.innerText),
    unnamed: tables.filter(t => /(Sensitivity|Specificity)/.test(t.textContent))
      .filter(t => !/threshold/i.test(t.textContent)).map(t => t.id),
  };
}"""


@contextmanager
def new_page():
    if not (chromium := shutil.which("chromium") or shutil.which("google-chrome")):
        pytest.skip("needs Chromium")
    flags = ["--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"]
    with sync_playwright() as driver:
        page = driver.chromium.launch(executable_path=chromium, args=flags).new_page()
        page.set_default_timeout(120_000)
        yield page


def look_at_report(file):
    """Check a report in print, on a phone and on a desktop, and return what the last shows."""
    with new_page() as page:
        page.goto(file.absolute().as_uri())
        assert not page.evaluate("document.querySelector('#methods').checkVisibility()")
        page.emulate_media(media="print")
        assert page.evaluate("document.querySelector('#methods').checkVisibility()")
        page.emulate_media(media="screen")
        page.evaluate("document.querySelectorAll('details').forEach(each => each.open = true)")
        for width in (390, 1440):
            page.set_viewport_size({"width": width, "height": 850})
            seen = page.evaluate(_SEEN)
            assert not seen["cut"] and not seen["unnamed"] and seen["smallest"] >= 9
            decision = page.locator("#decision")
            assert decision.bounding_box()["y"] < 750
            assert re.search(r"at threshold=\w", decision.inner_text())
        return seen
