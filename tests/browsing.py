"""What a user does on the viewer's page."""

import numpy as np

MARKUP = '</script><img src=x onerror="document.title=1">{{script}}'
COLOURED = """() => {
  const c = document.querySelector('.hkc canvas'), d = c.getContext('2d').getImageData(0, 0, c.width, c.height).data;
  const seen = new Set();
  for (let i = 0; i < d.length; i += 4) if (d[i + 3] === 255) seen.add(d[i] << 16 | d[i + 1] << 8 | d[i + 2]);
  return [...seen].map((v) => '#' + v.toString(16).padStart(6, '0'));
}"""


def settled(page):
    """Wait until the map has been drawn anew."""
    page.evaluate("() => new Promise((done) => requestAnimationFrame(() => requestAnimationFrame(done)))")
    page.wait_for_timeout(80)
    return page


def colours(page):
    return set(settled(page).evaluate(COLOURED))


def on_map(page, points):
    """Points of the page, from shares of the map's width and height."""
    page.locator(".hkc canvas").scroll_into_view_if_needed()
    box = page.locator(".hkc canvas").bounding_box()
    return (np.array(points) * (box["width"], box["height"]) + (box["x"], box["y"])).tolist()


def enter(page, field, text):
    page.fill(f".hkc {field}", text)
    page.press(f".hkc {field}", "Enter")


def drag(page, *points):
    first, *rest = on_map(page, points)
    page.mouse.move(*first)
    page.mouse.down()
    for point in rest:
        page.mouse.move(*point, steps=4)
    page.mouse.up()


def sizes(page):
    """The list of names."""
    rows = (text.rpartition(" ") for text in settled(page).locator(".hkc .pick").all_text_contents())
    return {name: int(size.replace(",", "")) for name, _, size in rows}


def name_a_finer_branch(page):
    """By keyboard: open region 1, go to its first half, and name that."""
    page.locator("[data-node]", has_text="region 1").focus()
    for key in ("ArrowRight", "ArrowDown", "F2"):
        page.keyboard.press(key)
    page.keyboard.type(MARKUP)
    page.keyboard.press("Enter")
