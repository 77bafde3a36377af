// The list of names, the markers, and the choice and legend of what the map shows.
import { button, keyed, labelled, make, onEntry, refill, suggesting, swatch } from "./dom.js";
import { caption } from "./tree.js";

export function namesPanel(state) {
  const list = make("div", { className: "names" });
  const fresh = onEntry(make("input", { className: "new-name", type: "text", placeholder: "new name, then Enter", ariaLabel: "New name" }), (typed) => {
    fresh.value = "";
    state.addName(typed);
  });
  let drawn;

  function row({ name, colour, size, marked }) {
    const picker = keyed(`colour ${name}`, make("input", { type: "color", value: colour, ariaLabel: `Colour of ${name}` }));
    picker.onchange = () => state.recolour(name, picker.value);
    const own = keyed(`name ${name}`, button("pick", name, () => state.changed({ name, chosen: null }), `${marked.toLocaleString()} marked`));
    own.append(make("span", { className: "quiet" }, ` ${size.toLocaleString()}`));
    own.ariaPressed = name === state.name;
    const edit = button("edit", "✎", () => {
      const input = onEntry(make("input", { className: "rename", type: "text", value: name, ariaLabel: `New name for ${name}` }), (typed) => {
        drawn = undefined;
        input.onblur = null;
        state.rename(name, typed);
      });
      input.onblur = input.onchange;
      own.replaceWith(...suggesting(input, () => state.listed.map((entry) => entry.name)));
      input.focus();
      input.select();
    }, "Rename. Another name of this list merges the two.");
    edit.ariaLabel = `Rename or merge ${name}`;
    return make("div", { className: "row" }, picker, own, edit);
  }

  // It is rebuilt only when it differs, so that an answer from Python does not end an edit.
  state.listeners.push(() => drawn !== (drawn = JSON.stringify([state.listed, state.name])) && refill(list, state.listed.map(row)));
  return make("section", {}, make("h2", {}, "Names"), list, make("label", {}, fresh));
}

export function markersPanel(state) {
  const [heading, facts, list] = [make("h2", { className: "chosen" }), make("p", { className: "facts quiet" }), make("div", { className: "markers" })];
  const against = make("select", { className: "against" }, make("option", { value: "sibling" }, "its sibling"), make("option", { value: "rest" }, "all the rest"));
  const informative = make("input", { className: "informative", type: "checkbox" });
  against.onchange = informative.onchange = () => state.changed({ against: against.value, informative: informative.checked });
  const options = make("div", {}, labelled("Higher than in", against), labelled(informative, "without mitochondrial and ribosomal genes"));
  const panel = make("section", {}, heading, facts, options, list);

  state.listeners.push(() => {
    const { chosen, subject, layer } = state;
    if ((panel.hidden = !subject)) return;
    const [found, sibling] = [state.markersOf(subject), chosen && state.siblingOf(chosen)];
    const size = chosen?.size ?? state.listed.find((entry) => entry.name === state.name)?.size ?? 0;
    [against.value, against.disabled, options.hidden] = [sibling ? state.against : "rest", !sibling, !found];
    against.firstChild.textContent = sibling ? caption(state, sibling) : "its sibling";
    heading.textContent = chosen ? caption(state, chosen) : state.name;
    facts.textContent = `${((100 * size) / state.leaves.length).toFixed(1)}% of the spots.${found ? " Markers with their log₂ fold change:" : ""}`;
    const genes = (found?.[against.value] ?? []).filter(([, , common]) => !(common && state.informative)).slice(0, state.data.nGenes);
    refill(list, genes.map(([symbol, fold]) => {
      const shown = layer.kind === "gene" && layer.title === symbol;
      const own = keyed(symbol, button("", symbol, () => (shown ? state.show("names") : state.show("gene", symbol))));
      own.ariaPressed = shown;
      return make("span", {}, own, make("span", { className: "quiet" }, `${fold} `));
    }));
  });
  return panel;
}

export function layerBar(state, map) {
  const { data, panels } = state;
  const option = (value, text) => make("option", { value }, text);
  const layer = make("select", { className: "layer" }, option("names", "Names"), option("regions", "Regions"), option("unsure", "Least sure"));
  layer.append(Object.assign(option("gene", "Gene"), { hidden: true }), make("optgroup", { label: "Columns" }, ...data.columns.map((name) => option(`column:${name}`, name))));
  layer.onchange = () => (layer.value.startsWith("column:") ? state.show("column", layer.value.slice(7)) : state.show(layer.value));
  const gene = onEntry(make("input", { className: "gene", type: "text", placeholder: "type, then Enter" }), (typed) => {
    const found = data.genes.includes(typed) ? typed : data.genes.find((other) => other.toLowerCase() === typed.toLowerCase());
    if (found || !typed) state.show(found ? "gene" : "names", found);
    else state.changed({ problem: `There is no ${state.send ? "gene" : "marker"} ${typed}.` });
  });
  const library = make("select", { className: "library" }, ...panels.map((panel, i) => option(i, panel.name)));
  const opacity = make("input", { className: "opacity", type: "range", min: 0, max: 1, step: 0.05, value: state.opacity });
  library.onchange = () => state.changed({ panel: panels[library.selectedIndex] });
  opacity.oninput = () => ((state.opacity = Number(opacity.value)), map.redraw());
  let shown;
  state.listeners.push(() => {
    const { kind, title, key } = state.layer;
    if (shown === (shown = state.layer)) return;
    [layer.value, gene.value] = [kind === "column" ? key : kind, kind === "gene" ? title : ""];
    gene.oninput();
  });
  const only = (wanted, node) => Object.assign(node, { hidden: !wanted });
  return make(
    "div", { className: "bar" },
    labelled("Show", layer), only(data.genes.length, labelled("Gene", ...suggesting(gene, () => data.genes))),
    only(panels.length > 1, labelled("Library", library)), only(panels.some((panel) => panel.image), labelled("Opacity", opacity)),
    button("picture", "Save picture", () => map.save()),
  );
}

export function fillLegend(parent, { title, entries, stops, low, high }) {
  const bar = make("span", { className: "colour-bar" });
  if (stops) bar.style.background = `linear-gradient(to right, ${stops})`;
  const parts = stops ? [low.toPrecision(2), bar, high.toPrecision(2)] : entries.slice(0, 60).map(([name, colour]) => make("span", {}, swatch(colour), name));
  parent.replaceChildren(...(title ? [make("b", {}, title)] : []), ...parts);
}
