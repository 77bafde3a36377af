// The tree as a list. However deep it is, its indents stay within a third of the panel.
import { button, keyed, labelled, make, onEntry, refill, suggesting, swatch } from "./dom.js";

export function caption(state, node) {
  const own = node.id.startsWith("split ") ? node.id : `region ${node.id}`;
  return state.nameOf(node) ? `${state.nameOf(node)} (${own})` : own;
}

export function treePanel(state) {
  const list = make("div", { className: "tree" });
  const level = make("input", { className: "level", type: "range", min: 1, max: state.nodes[0].last + 1 });
  const count = make("output", { className: "count" });
  const name = onEntry(make("input", { className: "name", type: "text" }), (typed) => state.nameBranch(typed));
  const choose = (chosen) => state.changed({ chosen, tool: "choose", name: null });
  let [shown, shownName] = [null, ""];
  level.oninput = () => state.setOpen(Array.from({ length: level.value - 1 }, (_, i) => i + 1));

  const rows = (node, depth) => [[node, depth], ...(state.open.has(node.split) ? state.children(node).flatMap((child) => rows(child, depth + 1)) : [])];

  function row(node, indent) {
    const [open, place] = [state.open.has(node.split), state.nodes.indexOf(node)];
    const fold = keyed(`fold ${place}`, button("toggle", node.split ? (open ? "−" : "+") : "", () => state.toggle(node)));
    Object.assign(fold, { disabled: !node.split, ariaExpanded: open, ariaLabel: `Open or close ${caption(state, node)}` });
    const size = make("span", { className: "quiet" }, ` ${node.size.toLocaleString()}${open && node.support ? `, support ${node.support}` : ""}`);
    const own = keyed(`node ${place}`, button("node", swatch(open ? "transparent" : node.colour), () => choose(node === state.chosen ? null : node)));
    own.append(caption(state, node), size);
    [own.ariaPressed, own.dataset.node] = [node === state.chosen, place];
    own.onkeydown = (event) => {
      const [all, step] = [[...list.querySelectorAll(".node")], { ArrowUp: -1, ArrowDown: 1 }[event.key]];
      if (step) all[all.indexOf(own) + step]?.focus();
      else if (event.key === (open ? "ArrowLeft" : "ArrowRight")) state.toggle(node);
      else if (event.key === "F2") choose(node), name.focus();
      else return;
      event.preventDefault();
    };
    const guides = make("span", { className: "guides" });
    guides.style.cssText = `width: ${indent[0] * indent[1]}px; background-size: ${indent[1]}px 1px`;
    return make("div", { className: "row" }, guides, fold, own);
  }

  state.listeners.push(() => {
    const { chosen } = state;
    const all = rows(state.nodes[0], 0);
    const step = Math.min(12, 100 / Math.max(...all.map(([, depth]) => depth)));
    refill(list, all.map(([node, depth]) => row(node, [depth, step])));
    level.value = count.textContent = state.open.size + 1;
    Object.assign(name, { disabled: !chosen, placeholder: chosen ? "type, then Enter" : "choose a branch first" });
    const now = chosen ? state.nameOf(chosen) : "";
    if (chosen !== shown || now !== shownName) (name.value = now), name.oninput();
    const own = chosen !== shown && list.querySelector("[aria-pressed=true]");
    if (own) list.scrollTop = own.offsetTop - list.clientHeight / 2;
    [shown, shownName] = [chosen, now];
  });
  const names = () => state.listed.map((entry) => entry.name);
  return make("section", {}, make("h2", {}, "Tree"), labelled("Regions", level, count), list, labelled("Name it", ...suggesting(name, names)));
}
