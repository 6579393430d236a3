"""The page in a real browser."""

import shutil

import pytest
from report.gallery import MARKUP, example

pytestmark = pytest.mark.slow

SECTIONS = (
    "moments verdict sobol interactions effects distribution validation decay convergence failures provenance"
)

# Text that leaves its section, and labels of one plot that lie on top of each other.
FLAWS = """() => {
  const flaws = [], box = (node) => node.getBoundingClientRect();
  const shared = (a, b, low, high) => Math.min(a[high], b[high]) - Math.max(a[low], b[low]);
  if (document.documentElement.scrollWidth > innerWidth) flaws.push("the page scrolls sideways");
  for (const svg of document.querySelectorAll("svg")) {
    const frame = box(svg.closest("section")), texts = [...svg.querySelectorAll("text")];
    texts.forEach((text, k) => {
      const a = box(text);
      if (a.left < frame.left || a.right > frame.right) flaws.push(`cut off: ${text.textContent}`);
      if (Math.min(a.width, a.height) < 3) flaws.push(`too small: ${text.textContent}`);
      for (const other of texts.slice(0, k)) {
        const b = box(other);
        if (shared(a, b, "left", "right") > 2 && shared(a, b, "top", "bottom") > 4)
          flaws.push(`overlap: ${text.textContent} and ${other.textContent}`);
      }
    });
  }
  return flaws;
}"""


@pytest.fixture(scope="module")
def browser():
    playwright = pytest.importorskip("playwright.sync_api")
    if not (chromium := shutil.which("chromium")):
        pytest.skip("chromium is not installed")
    with playwright.sync_playwright() as driver:
        yield driver.chromium.launch(executable_path=chromium, args=["--host-resolver-rules=MAP * ~NOTFOUND"])


@pytest.fixture
def opened(browser, tmp_path):
    """Opens a result's page offline, and checks that it asks for nothing and raises no complaint."""
    context, path = browser.new_context(offline=True), tmp_path / "report.html"
    page, requests, complaints = context.new_page(), [], []
    page.on("request", lambda request: requests.append(request.url))
    page.on("console", lambda message: complaints.append(message.text))

    def open_page(result):
        result.report(path)
        page.goto(path.as_uri())
        return page

    yield open_page
    context.close()
    assert (requests, complaints) == ([path.as_uri()], [])


@pytest.mark.parametrize("name", ["1000 inputs", "field", "map", "named", "complex", "units", "zero"])
def test_the_page_is_readable_on_a_desk_and_on_a_phone(opened, name):
    page = opened(example(name))
    sections = page.locator("section").evaluate_all("all => all.map(one => one.id)")
    assert [one for one in sections if one != "fields"] == SECTIONS.split()
    for width in (390, 1280):
        page.set_viewport_size({"width": width, "height": 700})
        verdict = page.locator("#verdict").bounding_box()
        assert verdict["y"] + verdict["height"] < 700
        assert page.evaluate(FLAWS) == []
    assert page.evaluate("document.body.scrollHeight") < 3500 * len(example(name).output_names) + 1000


def test_the_figures_can_be_read_without_a_click(opened):
    result = example("scalar")
    page = opened(result)
    assert page.locator("svg:visible").count() == 6
    _, mean, _, std, _, error, _ = page.locator("#moments td").all_inner_texts()
    assert [float(mean), float(std), float(error)] == pytest.approx(
        [3.5, 13.8446**0.5, result.error], rel=0.02
    )
    name, first, _, total, interval = page.locator("#sobol td:visible").all_inner_texts()[:5]
    low, high = map(float, interval.split(" to "))
    assert (name, round(float(first), 2), round(float(total), 2)) == ("x1", 0.31, 0.56)
    assert low < 0.5576 < high
    assert page.locator("#interactions td:visible").first.inner_text() == "x1 × x3"


def test_names_and_reasons_stay_text(opened):
    page = opened(example("markup"))
    assert page.locator("script, img, b").count() == 0
    assert page.evaluate(FLAWS) == []
    for section in ("verdict", "sobol", "failures", "provenance"):
        assert all(text in page.inner_text(f"#{section}") for text in MARKUP[:3])
    assert {MARKUP[1], MARKUP[2]} <= set(page.locator("#sobol svg text").all_text_contents())
    assert "150 of 400 failed" in page.inner_text("#failures")
    assert page.locator("#failures details td:visible").count() == 0
    page.click("#failures summary")
    assert "{{ 7 * 7 }} 温度?[2J = 0.5" in page.locator("#failures details td:visible").nth(1).inner_text()
