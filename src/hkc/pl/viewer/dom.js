// Small helpers for the page. Users' text reaches it as text nodes only, never as markup.
export function make(tag, properties = {}, ...children) {
  const node = Object.assign(document.createElement(tag), properties);
  node.append(...children);
  return node;
}

export const labelled = (text, ...inputs) => make("label", {}, text, ...inputs);

export const button = (className, text, onclick, title = "") => make("button", { className, onclick, title }, text);

export function swatch(colour) {
  const node = make("span", { className: "swatch" });
  node.style.background = colour;
  return node;
}

// JupyterLab cancels the press of Enter, and with it the change.
export function onEntry(input, action) {
  let last;
  input.oninput = () => (last = undefined);
  input.onchange = () => last !== input.value && action((last = input.value).trim());
  input.onkeyup = (event) => event.key === "Enter" && input.onchange();
  return input;
}

// Completes an input from a list that may be very long.
export function suggesting(input, words) {
  const list = make("datalist", { id: `hkc-${Math.random().toString(36).slice(2)}` });
  const fill = () => {
    const typed = input.value.toLowerCase();
    const found = words().filter((word) => word.toLowerCase().startsWith(typed));
    list.replaceChildren(...found.slice(0, 30).map((value) => make("option", { value })));
  };
  input.setAttribute("list", list.id);
  for (const event of ["input", "focus"]) input.addEventListener(event, fill);
  return [input, list];
}

// Rebuilds part of the page, and leaves the focus on the control with the same key.
export function refill(parent, children) {
  const key = parent.contains(document.activeElement) && document.activeElement.dataset.key;
  parent.replaceChildren(...children);
  if (key) [...parent.querySelectorAll("[data-key]")].find((node) => node.dataset.key === key)?.focus({ preventScroll: true });
}

export const keyed = (key, node) => ((node.dataset.key = key), node);

export const download = (name, href) => make("a", { href, download: name }).click();
