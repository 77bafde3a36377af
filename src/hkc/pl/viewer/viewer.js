// The tree and its names. Names reach the page as text nodes only, never as markup.
function make(tag, properties = {}, ...children) {
  const node = Object.assign(document.createElement(tag), properties);
  node.append(...children);
  return node;
}

async function unpack(text) {
  const letters = atob(text);
  const bytes = new Uint8Array(letters.length);
  for (let i = 0; i < bytes.length; i++) bytes[i] = letters.charCodeAt(i);
  return new Response(new Blob([bytes]).stream().pipeThrough(new DecompressionStream("deflate"))).arrayBuffer();
}

const rgba = (red, green, blue, alpha = 255) => ((alpha << 24) | (blue << 16) | (green << 8) | red) >>> 0;
const fromHex = (hex) => rgba(...[1, 3, 5].map((start) => parseInt(hex.slice(start, start + 2), 16)));
const RAMP = Uint32Array.from({ length: 256 }, (_, i) => rgba(230 - i * 0.6, 230 - i * 0.88, 230 - i * 0.4));

// `model` is the widget's tie to Python; the report has none.
async function mount(parent, data, model) {
  const buffers = await Promise.all([data.xy, data.leaves, data.confidence].map(unpack));
  const [xy, leaves, confidence] = [new Uint16Array(buffers[0]), new Uint16Array(buffers[1]), new Uint8Array(buffers[2])];
  const { nodes, panels } = data;
  const [root] = nodes;
  const genes = new Map(Object.entries(data.genes));
  const first = (count) => Array.from({ length: count - 1 }, (_, i) => i + 1);
  const earlier = [];
  let state = model?.get("choices").names ? model.get("choices") : { splits: first(data.level), names: data.names };
  let [chosen, gene, unsaved] = [root, "", false];
  panels.reduce((start, panel) => (panel.start = start) + panel.count, 0);

  const children = (node) => (node.split ? nodes.slice(2 * node.split - 1, 2 * node.split + 1) : []);
  const isOpen = (node) => state.splits.includes(node.split);
  const regions = (node) => (isOpen(node) ? children(node).flatMap(regions) : [node]);
  const holds = (node, leaf) => node.first <= leaf && leaf <= node.last;
  const regionOf = (spot) => regions(root).find((node) => holds(node, leaves[spot] - 1));
  const splitsIn = (node) => (node.split ? [node.split, ...children(node).flatMap(splitsIn)] : []);
  const saved = () => ({ format: data.format, run: data.run, splits: state.splits, names: state.names });

  function nameOf(node) {
    const names = new Set(state.names.slice(node.first, node.last + 1));
    return names.size === 1 ? state.names[node.first] : "";
  }

  function caption(node) {
    const plain = node.label ? `Region ${node.label}` : node.split ? `Branch ${node.split}` : `Leaf ${node.first}`;
    return nameOf(node) ? `${nameOf(node)} (${plain.toLowerCase()})` : node === root ? "All regions" : plain;
  }

  const labelled = (text, ...inputs) => make("label", {}, text, ...inputs);
  const level = make("input", { className: "level", type: "range", min: 1, max: root.last + 1 });
  const library = make("select", { className: "library" }, ...panels.map((panel) => make("option", {}, panel.name)));
  const opacity = make("input", { className: "opacity", type: "range", min: 0, max: 1, step: 0.05, value: 0.7 });
  const name = make("input", { className: "name", placeholder: "type, then Enter" });
  const search = make("input", { className: "gene", placeholder: "type, then Enter" });
  const undo = make("button", { className: "undo" }, "Undo");
  const download = make("button", { className: "download", hidden: Boolean(model) }, "Download names");
  const canvas = make("canvas", { tabIndex: 0, ariaLabel: "Map. Arrows move, plus and minus zoom, 0 resets, Enter chooses the centre." });
  const [count, tree, heading, facts, markers, hover, problem, code] = [
    ["output", "count"], ["ul", "tree"], ["h2", "chosen"], ["p", "facts"],
    ["div", "markers"], ["p", "hover"], ["p", "problem"], ["pre", "code"],
  ].map(([tag, className]) => make(tag, { className }));
  hover.ariaLive = problem.ariaLive = "polite";
  const note = `${leaves.length.toLocaleString()} spots. Markers come from the same data as the regions, so they describe them and do not confirm them.`;
  const side = make(
    "div", { className: "side" },
    labelled("Regions", level, count),
    Object.assign(labelled("Library", library), { hidden: panels.length < 2 }),
    Object.assign(labelled("Colour over histology", opacity), { hidden: !panels.some((panel) => panel.image) }),
    tree, heading, labelled("Name", name), make("div", { className: "bar" }, undo, download), facts, markers, labelled("Gene", search),
  );
  const view = make("div", { className: "view" }, canvas, hover, make("p", { className: "quiet summary" }, note), problem, code);
  const whole = make("div", { className: "hkc" }, side, view);
  whole.dataset.lmSuppressShortcuts = true; // keeps JupyterLab's own keys out
  const map = new TissueMap(canvas, xy);

  function item(node) {
    const place = nodes.indexOf(node);
    const swatch = make("span", { className: "swatch" });
    if (!isOpen(node)) swatch.style.background = node.colour;
    const size = ` ${node.size.toLocaleString()}${isOpen(node) && node.support ? `, support ${node.support}` : ""}`;
    const fold = make(
      "button",
      { className: "toggle", disabled: !node.split, ariaExpanded: isOpen(node), ariaLabel: `Open or close ${caption(node)}`, onclick: () => toggle(node) },
      node.split ? (isOpen(node) ? "−" : "+") : "",
    );
    const button = make("button", { ariaPressed: node === chosen, onclick: () => choose(node) }, swatch, caption(node), make("span", { className: "quiet" }, size));
    button.onkeydown = (event) => {
      const all = [...tree.querySelectorAll("[data-node]")];
      const step = { ArrowUp: -1, ArrowDown: 1 }[event.key];
      if (step) all[all.indexOf(button) + step]?.focus();
      else if (event.key === (isOpen(node) ? "ArrowLeft" : "ArrowRight")) toggle(node);
      else if (event.key === "F2") choose(node, true), name.focus();
      else return;
      event.preventDefault();
    };
    button.dataset.node = fold.dataset.toggle = place;
    return make("li", {}, fold, button, ...(isOpen(node) ? [make("ul", {}, ...children(node).map(item))] : []));
  }

  async function paint() {
    const shown = gene;
    if (genes.has(shown)) {
      const values = new Uint8Array(await unpack(genes.get(shown)));
      if (shown === gene) map.colour(RAMP, values, data.stride);
      return;
    }
    const palette = new Uint32Array(root.last + 2).fill(rgba(200, 200, 200, 90));
    for (const node of regions(chosen)) palette.fill(fromHex(node.colour), node.first + 1, node.last + 2);
    map.colour(palette, leaves);
  }

  function render() {
    // A chosen branch that is now hidden gives way to the region that holds it.
    chosen = regions(root).find((node) => holds(node, chosen.first) && holds(node, chosen.last)) ?? chosen;
    const [focused] = Object.entries(side.contains(document.activeElement) ? document.activeElement.dataset : {});
    const place = nodes.indexOf(chosen);
    level.value = count.textContent = state.splits.length + 1;
    [heading.textContent, name.value, search.value, undo.disabled] = [caption(chosen), nameOf(chosen), gene, !earlier.length];
    facts.textContent = "Choose a branch, or click the map.";
    if (place) {
      const sibling = caption(nodes[place % 2 ? place + 1 : place - 1]);
      facts.textContent = `${((100 * chosen.size) / root.size).toFixed(1)}% of the spots. `;
      facts.textContent += chosen.markers.length ? `Higher than in ${sibling}, with log₂ fold change:` : "It has no markers.";
    }
    tree.replaceChildren(item(root));
    markers.replaceChildren(
      ...chosen.markers.map(([symbol, fold], i) => {
        const button = make("button", { ariaPressed: symbol === gene, onclick: () => showGene(symbol === gene ? "" : symbol) }, symbol);
        button.dataset.marker = i;
        return make("span", {}, button, make("span", { className: "quiet" }, `${fold} `));
      }),
    );
    if (focused) side.querySelector(`[data-${focused[0]}="${focused[1]}"]`)?.focus();
    paint();
  }

  function commit(next) {
    [state, unsaved] = [next, true];
    model?.set("choices", saved());
    model?.save_changes();
    render();
  }

  function change(part) {
    earlier.push(state);
    commit({ ...state, ...part });
  }

  function toggle(node) {
    const below = splitsIn(node);
    if (node.split) change({ splits: isOpen(node) ? state.splits.filter((j) => !below.includes(j)) : [...state.splits, node.split] });
  }

  function choose(node, keep = false) {
    [chosen, gene] = [node === chosen && !keep ? root : node, ""];
    render();
  }

  function showGene(typed) {
    const known = data.allGenes ?? [...genes.keys()];
    gene = known.includes(typed) ? typed : (known.find((other) => other.toLowerCase() === typed.toLowerCase()) ?? "");
    problem.textContent = typed && !gene ? `There is no ${model ? "gene" : "marker"} ${typed}.` : "";
    if (gene && !genes.has(gene)) model.send(gene);
    render();
  }

  level.oninput = () => change({ splits: first(Number(level.value)) });
  name.onchange = () => {
    const typed = name.value.trim();
    if (typed !== nameOf(chosen)) change({ names: state.names.map((old, leaf) => (holds(chosen, leaf) ? typed : old)) });
  };
  search.onchange = () => showGene(search.value.trim());
  // JupyterLab cancels the press of Enter, and with it the change.
  name.onkeyup = search.onkeyup = (event) => event.key === "Enter" && event.target.onchange();
  undo.onclick = () => earlier.length && commit(earlier.pop());
  library.onchange = () => map.show(panels[library.selectedIndex]);
  opacity.oninput = () => ((map.opacity = Number(opacity.value)), map.redraw());
  download.onclick = () => {
    const href = `data:application/json,${encodeURIComponent(JSON.stringify(saved()))}`;
    make("a", { href, download: "hkc_names.json" }).click();
    unsaved = false;
  };
  whole.onkeydown = (event) => {
    if ((event.ctrlKey || event.metaKey) && event.key === "z" && event.target.type !== "text") undo.onclick();
  };
  map.onpick = (spot) => choose(regionOf(spot) ?? root);
  map.onhover = (spot) => {
    const region = regionOf(spot);
    hover.textContent = region ? `${caption(region)}, confidence ${(confidence[spot] / 100).toFixed(2)}` : "";
  };
  if (model) {
    for (const [trait, place] of Object.entries({ code, problem })) {
      place.textContent = model.get(trait);
      model.on(`change:${trait}`, () => (place.textContent = model.get(trait)));
    }
    model.on("msg:custom", (found) => {
      for (const entry of Object.entries(found)) genes.set(...entry);
      paint();
    });
  } else {
    addEventListener("beforeunload", (event) => unsaved && state.names !== data.names && event.preventDefault());
  }
  map.opacity = Number(opacity.value);
  map.show(panels[0]);
  render();
  parent.append(whole);
}

export default {
  async render({ model, el }) {
    await mount(el, model.get("_data"), model);
  },
};
