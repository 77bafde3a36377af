"""What a user does on the viewer's page."""

import numpy as np

MARKUP = '</script><img src=x onerror="document.title=1">{{script}}'
COLOURED = """() => {
  const c = document.querySelector('.hkc .map'), d = c.getContext('2d').getImageData(0, 0, c.width, c.height).data;
  const seen = new Set();
  for (let i = 0; i < d.length; i += 4) seen.add(d[i] << 16 | d[i + 1] << 8 | d[i + 2]);
  return [...seen].map((v) => '#' + v.toString(16).padStart(6, '0'));
}"""


def settled(page):
    """Wait until the map has been drawn anew."""
    page.evaluate("() => new Promise((done) => requestAnimationFrame(() => requestAnimationFrame(done)))")
    page.wait_for_timeout(80)
    return page


def until(page, condition):
    """Wait for up to a minute. Playwright's own polling needs `eval`, which the report's security policy forbids."""
    for _ in range(600):
        if condition():
            return
        page.wait_for_timeout(100)
    raise AssertionError("The page never came to the expected state.")


def colours(page):
    return set(settled(page).evaluate(COLOURED))


def on_map(page, points, aspect=1):
    """Points of the page, from shares of the width and height of a section that is shown whole."""
    page.locator(".hkc .map").scroll_into_view_if_needed()
    box = page.locator(".hkc .map").bounding_box()
    size = 0.96 * min(box["width"] / aspect, box["height"]) * np.array([aspect, 1])
    return ((np.array(points) - 0.5) * size + (box["x"] + box["width"] / 2, box["y"] + box["height"] / 2)).tolist()


def enter(page, field, text):
    page.fill(f".hkc {field}", text)
    page.press(f".hkc {field}", "Enter")


def drag(page, *points, aspect=1):
    first, *rest = on_map(page, points, aspect)
    page.mouse.move(*first)
    page.mouse.down()
    for point in rest:
        page.mouse.move(*point, steps=4)
    page.mouse.up()


def draw(page, name, y):
    enter(page, ".new-name", name)
    drag(page, (0.2, y), (0.8, y))


def row_of(page, name):
    return page.locator(".hkc .names .row").filter(has=page.get_by_text(name, exact=True))


def rename(page, old, new):
    page.get_by_label(f"Rename or merge {old}", exact=True).click()
    enter(page, ".rename", new)


def drag_name(page, name, parent):
    """Onto another name, or out of its group for None."""
    row_of(page, name).locator(".grip").hover()
    page.mouse.down()
    page.locator(".hkc h2").first.hover()
    (page.locator(".hkc .top-level") if parent is None else row_of(page, parent)).hover()
    page.mouse.up()


def sizes(page):
    """The number of spots that show each name."""
    rows = settled(page).locator(".hkc .names .row").evaluate_all("(rows) => rows.map((row) => ({...row.dataset}))")
    return {row["parent"]: int(row["size"]) for row in rows if int(row["size"])}


def name_a_finer_branch(page):
    """By keyboard: open region 1, go to its first half, and name that."""
    page.locator("[data-node]", has_text="Region 1").focus()
    for key in ("ArrowRight", "ArrowDown", "F2"):
        page.keyboard.press(key)
    page.keyboard.type(MARKUP)
    page.keyboard.press("Enter")


def downloaded(page, path, button=".download"):
    with page.expect_download() as download:
        page.click(f".hkc {button}")
    download.value.save_as(path := path / download.value.suggested_filename if path.is_dir() else path)
    return path
