// Puts the parts together, for the widget and for the report.
import { button, download, make } from "./dom.js";
import { layerOf, outlineOf } from "./layers.js";
import { TissueMap } from "./map.js";
import { fillLegend, layerBar, markersPanel, namesPanel } from "./panels.js";
import { State } from "./state.js";
import { toolBar } from "./tools.js";
import { caption, treePanel } from "./tree.js";

// `model` is the widget's tie to Python; the report has none.
export async function mount(parent, data, model) {
  const state = await State.load(data, model && ((message) => model.send(message)));
  const map = new TissueMap(state);
  const [hover, problem, status, legend, code] = [["p", "hover"], ["p", "problem"], ["span", "status quiet"], ["div", "legend"], ["pre", "code"]].map(
    ([tag, className]) => make(tag, { className }),
  );
  hover.ariaLive = problem.ariaLive = "polite";

  function onhover(spot) {
    const [region, name] = [state.regionOf(spot), state.names[state.shown[spot] - 1]?.name];
    const sure = (name ? state.confidence : state.regionConfidence)?.[spot];
    const parts = [name && `${name}${state.marks[spot] ? " (marked)" : ""}`, region && caption(state, region)];
    parts.push(map.layer?.describe ? map.layer.describe(spot) : sure && `confidence ${((sure - 1) / 254).toFixed(2)}`);
    hover.textContent = spot < 0 ? "" : parts.filter(Boolean).join(", ");
  }

  const [tools, onkeydown] = toolBar(state, map, onhover);
  const save = () => download("hkc_names.json", `data:application/json,${encodeURIComponent(state.toFile())}`);
  tools.append(...(model ? [status] : [button("download", "Download names", save)]));
  const note = `${state.leaves.length.toLocaleString()} spots. Markers come from the same data as the regions, so they describe them and do not confirm them.`;
  const calls = make("details", { hidden: !model, open: true }, make("summary", { className: "quiet" }, "The same as code"), code);
  const whole = make(
    "div", { className: "hkc", onkeydown },
    make("div", { className: "side" }, namesPanel(state), treePanel(state), markersPanel(state)),
    make("div", { className: "view" }, tools, layerBar(state, map), problem, map.canvas, legend, hover, make("p", { className: "quiet summary" }, note), calls),
  );
  whole.dataset.lmSuppressShortcuts = true; // keeps JupyterLab's own keys out

  let turn = 0;
  state.listeners.push(async () => {
    [problem.textContent, code.textContent] = [state.problem, state.code];
    status.textContent = state.waiting ? (state.learn ? "Learning…" : "Saving…") : "";
    if (map.panel !== state.panel) map.show(state.panel);
    const own = ++turn;
    const layer = await layerOf(state);
    if (own !== turn) return;
    map.colour(layer, outlineOf(state));
    fillLegend(legend, layer.legend);
  });
  if (model) {
    model.on("msg:custom", (message) => state.receive(message));
    model.send({ refresh: true });
  } else addEventListener("beforeunload", (event) => state.unsaved && event.preventDefault());
  state.changed();
  parent.append(whole);
}

export default {
  async render({ model, el }) {
    await mount(el, model.get("_data"), model);
  },
};
