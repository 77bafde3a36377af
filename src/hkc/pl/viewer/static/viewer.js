// Puts the parts together, for the widget and for the report.
import { fileBar, fillLegend, layerBar, saveNames, toolBar } from "./bars.js";
import { button, div, make, percent } from "./dom.js";
import { studyStrip } from "./doubt.js";
import { listen, shortcuts } from "./gestures.js";
import { KernelWork } from "./kernel_work.js";
import { layerOf } from "./layers.js";
import { TissueMap } from "./map.js";
import { namesPanel } from "./names_panel.js";
import { PageWork } from "./page_work.js";
import { State } from "./state.js";
import { detailsPanel, treePanel } from "./tree_panel.js";

// What to do next.
function advice(state) {
  const [drawn, learns] = [state.listed.filter((entry) => entry.own).length, state.work.model && state.learn];
  if (state.chosen) return "Name this region as a whole, or look at its genes. The arrow beside it in the list divides it further.";
  if (state.name && !state.names.codeOf(state.name)) return `Draw over some ${state.name} that you are sure of. A short stroke is enough.`;
  if (!drawn) return "Add a name for a tissue that you see, and draw over a little of it. Or click a region, and name it as a whole.";
  if (drawn < 2) return `Add the next kind of tissue, and draw over some of it.${learns ? " From two names on, all tissue is named for you." : ""}`;
  if (learns) return "Draw over what is wrong, or press “Next doubt”. Drag one name onto another to group them.";
  const last = state.work.model ? "turn on “Learn”" : "press “Download names” and send that file back";
  return `Mark each kind of tissue at least once. Drag one name onto another to group them. Then ${last}.`;
}

function readout(state, map, spot) {
  const { names } = state, name = names.entries[names.shown[spot]]?.name, sure = names.learnt[spot] && names.confidence?.[spot];
  const how = names.marks[spot] ? " (marked)" : sure ? `, ${percent((sure - 1) / 254)} sure` : "";
  return [name && name + how, state.regionOf(spot)?.title, map.layer?.describe?.(spot)].filter(Boolean).join(" · ");
}

// `model` is the widget's tie to Python; the report has none.
export async function mount(parent, data, model) {
  const state = await State.load(data, model ? new KernelWork(model) : new PageWork());
  const map = new TissueMap(state);
  const [hover, problem, next, legend] = ["hover", "problem", "advice", "legend"].map((className) => div(className));
  for (const node of [hover, problem]) node.setAttribute("aria-live", "polite");
  const say = (text) => (hover.textContent = text), rest = () => map.canvas.focus({ preventScroll: true });
  listen(state, map, (spot) => say(spot < 0 ? "" : readout(state, map, spot)), say);

  const zoom = div(
    "zoom group", button("zoom-in", "", () => map.zoom(1.5), "Zoom in"), button("zoom-out", "", () => map.zoom(1 / 1.5), "Zoom out"),
    button("reset", "", () => map.reset(), "Show the whole section"),
  );
  const details = detailsPanel(state, rest); // it takes its room before the tree scrolls
  const whole = div(
    `hkc ${model ? "notebook" : "page"}`,
    make("header", {}, ...(model ? [] : [make("h1", {}, data.title)]), toolBar(state, map), layerBar(state, map), fileBar(state, map, say)),
    div(
      "body",
      div("view", next, div("frame", map.canvas, problem, zoom, legend, hover), studyStrip(state)),
      div("side", namesPanel(state, rest), treePanel(state), details),
    ),
  );
  shortcuts(state, whole, () => saveNames(state));

  let turn = 0;
  state.listeners.push(async () => {
    [problem.textContent, next.textContent] = [state.work.locked || state.problem, advice(state)];
    if (map.panel !== state.panel) map.show(state.panel);
    const own = ++turn;
    const layer = await layerOf(state);
    if (own !== turn) return;
    map.colour(layer);
    map.oncolour();
    fillLegend(legend, layer.legend);
  });
  state.changed();
  parent.append(whole);
}

export default {
  async render({ model, el }) {
    await mount(el, model.get("_data"), model);
  },
};
