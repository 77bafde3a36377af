// The user's names, as a tree that is nested by dragging.
import { button, div, icon, listOf, make, onEntry, onPress, percent, pressed, span, suggesting } from "./dom.js";

// `rest` takes the focus back to the map.
export function namesPanel(state, rest) {
  const [list, top] = [div("names"), div("top-level quiet", "Drop here to take it out of its group")];
  const fresh = make("input", { className: "new-name", type: "text", placeholder: "New name, e.g. tumour" });
  fresh.setAttribute("aria-label", "New name");
  onEntry(fresh, (typed) => (fresh.reset(""), state.addName(typed)), rest);
  const panel = make("section", {}, make("h2", {}, "Your names"), list, top, div("field", fresh, button("add", "Add", () => (fresh.blur(), state.name ? rest() : fresh.focus()))));
  top.dataset.parent = "";
  let listed = [];

  // Pointer events, since a tablet has no drag and drop.
  function draggable(handle, name) {
    let [start, target] = [null, null];
    const aim = (next) => (target?.classList.remove("target"), (target = next)?.classList.add("target"));
    handle.addEventListener("pointerdown", (event) => ((start = event.clientY), handle.setPointerCapture(event.pointerId)));
    handle.addEventListener("pointermove", (event) => {
      if (start === null || (!panel.classList.contains("dragging") && Math.abs(event.clientY - start) < 8)) return;
      panel.classList.add("dragging");
      const under = document.elementFromPoint(event.clientX, event.clientY)?.closest("[data-parent]");
      aim(panel.contains(under) && under.dataset.parent !== name ? under : null);
    });
    for (const type of ["pointerup", "pointercancel"]) {
      handle.addEventListener(type, () => {
        if (target && type === "pointerup") state.nest(name, target.dataset.parent);
        [start] = [null, aim(null), panel.classList.remove("dragging")];
      });
    }
    return handle;
  }

  // The right arrow puts a name under the one above it, and the left one takes it a level up.
  function nestByKey(event, name) {
    const place = listed.findIndex((entry) => entry.name === name), { depth } = listed[place];
    const above = (level) => listed.slice(0, place).findLast((entry) => entry.depth === level)?.name;
    const parent = { ArrowRight: above(depth), ArrowLeft: above(depth - 2) ?? "" }[event.key];
    if (parent === undefined) return;
    event.preventDefault();
    state.nest(name, parent);
    event.target.focus();
  }

  function row(name) {
    const picker = make("input", { type: "color", onchange: () => state.recolour(name, picker.value) });
    picker.setAttribute("aria-label", `Colour of ${name}`);
    const [own, size] = [onPress(button("pick", span("title", name)), () => state.chooseName(name)), span("quiet")];
    own.onkeydown = (event) => nestByKey(event, name);
    own.append(size);
    const edit = button("edit", "", () => {
      const input = make("input", { className: "rename", type: "text", value: name });
      input.setAttribute("aria-label", `New name for ${name}`);
      const field = div("field", ...suggesting(onEntry(input, (typed) => (renamed = typed), rest), () => listed.map((entry) => entry.name)));
      let renamed = name;
      input.addEventListener("focusout", () => queueMicrotask(() => field.isConnected && (field.replaceWith(own), state.rename(name, renamed))));
      own.replaceWith(field);
      input.focus();
      input.select();
    }, `Rename or merge ${name}`);
    const grip = draggable(make("span", { className: "grip", title: "Drag onto another name to put it under that" }, icon("grip")), name);
    const node = div("row", grip, picker, draggable(own, name), edit, button("delete", "", () => (state.remove(name), rest()), `Delete ${name}`));
    node.dataset.parent = name;
    node.update = () => {
      const entry = listed.find((other) => other.name === name);
      [picker.value, node.style.marginLeft] = [entry.colour, `${Math.min(entry.depth, 5) * 16}px`];
      size.textContent = entry.size ? percent(entry.size / state.spots.leaves.length) : "not drawn yet";
      own.title = `${entry.size.toLocaleString()} spots, ${entry.marked.toLocaleString()} marked`;
      Object.assign(node.dataset, { size: entry.own, depth: entry.depth });
      node.classList.toggle("current", name === state.name && !state.chosen);
      pressed(own, name === state.name);
    };
    return node;
  }

  const fill = listOf(list, row);
  state.listeners.push(() => fill((listed = state.listed).map((entry) => entry.name)));
  return panel;
}
