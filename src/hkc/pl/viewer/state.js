// What is shown and what the user has said. There is no DOM here.
//
// Every edit is a step, as `hkc._data.steps` reads it. In a notebook Python applies it to the AnnData, and
// its answer replaces the names here. A report keeps the steps, which are the file that it saves.
const NEW_COLOURS = ["#d55e00", "#0072b2", "#f0e442", "#009e73", "#cc79a7", "#56b4e9", "#e69f00", "#6a3d9a", "#7f3b08", "#b2df8a"];
const TILE = 1024;

export async function unpack(text, Kind = Uint8Array) {
  const letters = atob(text);
  const bytes = new Uint8Array(letters.length);
  for (let i = 0; i < bytes.length; i++) bytes[i] = letters.charCodeAt(i);
  return new Kind(await new Response(new Blob([bytes]).stream().pipeThrough(new DecompressionStream("deflate"))).arrayBuffer());
}

function inPolygon(points, x, y) {
  let inside = false;
  for (let i = 0, j = points.length - 1; i < points.length; j = i++) {
    const a = points[i], b = points[j];
    if (a[1] > y !== b[1] > y && x < ((b[0] - a[0]) * (y - a[1])) / (b[1] - a[1]) + a[0]) inside = !inside;
  }
  return inside;
}

function nearSegment([a, b], radius, x, y) {
  const dx = b[0] - a[0], dy = b[1] - a[1];
  const along = Math.min(Math.max(((x - a[0]) * dx + (y - a[1]) * dy) / (dx * dx + dy * dy || 1), 0), 1);
  return (x - a[0] - along * dx) ** 2 + (y - a[1] - along * dy) ** 2 <= radius * radius;
}

export class State {
  // `send` is the tie to Python; a report has none.
  static async load(data, send) {
    const [xy, leaves] = await Promise.all([data.xy, data.leaves].map((text) => unpack(text, Uint16Array)));
    const state = Object.assign(new State(), {
      data, send, xy, leaves, nodes: data.nodes, panels: data.panels, panel: data.panels[0], listeners: [],
      steps: [], undone: [], saved: 0, waiting: 0, received: Promise.resolve(), drafts: new Map(),
      chosen: null, name: null, tool: "choose", brush: 1.5, learn: false, opacity: 1,
      layer: { kind: "names" }, values: new Map(Object.entries(data.values)), markers: new Map(Object.entries(data.markers)),
      against: "sibling", informative: false, problem: "", code: "", history: {},
      regionConfidence: await unpack(data.confidence),
    });
    state.open = new Set(Array.from({ length: data.level - 1 }, (_, i) => i + 1));
    data.panels.reduce((start, panel) => (panel.start = start) + panel.count, 0);
    state.base = await state.unpackNames(data.annotation);
    state.replay();
    return state;
  }

  changed(part = {}) {
    Object.assign(this, part);
    for (const listener of this.listeners) listener();
  }

  // The tree.
  children(node) {
    return node.split ? this.nodes.slice(2 * node.split - 1, 2 * node.split + 1) : [];
  }

  regions(node = this.nodes[0]) {
    return this.open.has(node.split) ? this.children(node).flatMap((child) => this.regions(child)) : [node];
  }

  regionOf(spot) {
    const leaf = this.leaves[spot] - 1;
    return this.regions().find((node) => node.first <= leaf && leaf <= node.last);
  }

  siblingOf(node) {
    const place = this.nodes.indexOf(node);
    return place ? this.nodes[place % 2 ? place + 1 : place - 1] : null;
  }

  setOpen(open) {
    this.open = new Set(open);
    // A chosen branch that is now hidden gives way to the region that holds it.
    const { chosen } = this;
    const holder = chosen && this.regions().find((node) => node.first <= chosen.first && chosen.last <= node.last);
    this.changed({ chosen: holder ?? chosen });
  }

  toggle(node) {
    const below = (one) => (one.split ? [one.split, ...this.children(one).flatMap(below)] : []);
    const closed = below(node);
    if (node.split) this.setOpen(this.open.has(node.split) ? [...this.open].filter((j) => !closed.includes(j)) : [...this.open, node.split]);
  }

  // The name that all spots of a node have under their marks, or nothing.
  nameOf(node) {
    const codes = new Set(this.leafNames.slice(node.first + 1, node.last + 2).filter((code) => code !== undefined));
    return (codes.size === 1 && this.names[[...codes][0] - 1]?.name) || "";
  }

  // The spots. They come in runs that are compact tiles.
  tiles(panel = this.panel) {
    if (panel.tiles) return panel.tiles;
    panel.tiles = [];
    for (let from = panel.start; from < panel.start + panel.count; from += TILE) {
      const tile = { from, to: Math.min(from + TILE, panel.start + panel.count), left: 65535, top: 65535, right: 0, bottom: 0 };
      for (let spot = from; spot < tile.to; spot++) {
        tile.left = Math.min(tile.left, this.xy[2 * spot]);
        tile.right = Math.max(tile.right, this.xy[2 * spot]);
        tile.top = Math.min(tile.top, this.xy[2 * spot + 1]);
        tile.bottom = Math.max(tile.bottom, this.xy[2 * spot + 1]);
      }
      panel.tiles.push(tile);
    }
    return panel.tiles;
  }

  visit(panel, [left, top, right, bottom], action) {
    const { xy } = this;
    for (const tile of this.tiles(panel)) {
      if (tile.right < left || tile.left > right || tile.bottom < top || tile.top > bottom) continue;
      for (let spot = tile.from; spot < tile.to; spot++) {
        const x = xy[2 * spot], y = xy[2 * spot + 1];
        if (x >= left && x <= right && y >= top && y <= bottom) action(spot, x, y);
      }
    }
  }

  // The nearest spot that has a region, or -1.
  nearest([x, y]) {
    for (let reach = this.panel.diameter + 1; reach < 1e6; reach *= 4) {
      let [best, least] = [-1, reach * reach];
      this.visit(this.panel, [x - reach, y - reach, x + reach, y + reach], (spot, a, b) => {
        const distance = (a - x) ** 2 + (b - y) ** 2;
        if (distance < least && this.leaves[spot]) [best, least] = [spot, distance];
      });
      if (best >= 0) return best;
    }
    return -1;
  }

  spotsUnder(step) {
    const panel = this.panels.find(({ library, z }) => library === step.library && z === step.z);
    const points = (step.polygon ?? step.line).map((point) => point.map((value, axis) => (value - panel.origin[axis]) * panel.zoom));
    const radius = ((step.width ?? 0) * panel.zoom) / 2;
    const box = (some) => [[Math.min, 0, -1], [Math.min, 1, -1], [Math.max, 0, 1], [Math.max, 1, 1]].map(
      ([end, axis, sign]) => end(...some.map((point) => point[axis])) + sign * radius,
    );
    const found = [];
    if (step.polygon) this.visit(panel, box(points), (spot, x, y) => inPolygon(points, x, y) && found.push(spot));
    else {
      for (const segment of points.map((point, i) => [point, points[i + 1] ?? point])) {
        this.visit(panel, box(segment), (spot, x, y) => nearSegment(segment, radius, x, y) && found.push(spot));
      }
    }
    return found;
  }

  // The names. Each layer has 0 for none, and else a place in `names` counted from 1.
  async unpackNames({ names, layers, confidence }) {
    const [marks, learnt, branches] = await Promise.all(layers.map((text) => unpack(text, Uint16Array)));
    return { names, marks, learnt, branches, confidence: confidence && (await unpack(confidence)) };
  }

  replay() {
    const { names, marks, learnt, branches, confidence } = this.base;
    Object.assign(this, { names: names.map((entry) => ({ ...entry })), marks: marks.slice(), learnt: learnt.slice(), branches: branches.slice(), confidence });
    for (const step of this.steps) this.apply(step);
    this.count();
  }

  count() {
    const { leaves, marks, learnt, branches } = this;
    const [shown, sizes, marked, leafNames] = [new Uint16Array(leaves.length), ...[0, 0].map(() => new Uint32Array(this.names.length + 1)), []];
    for (let spot = 0; spot < shown.length; spot++) {
      const under = learnt[spot] || branches[spot], leaf = leaves[spot];
      sizes[(shown[spot] = marks[spot] || under)]++;
      marked[marks[spot]]++;
      leafNames[leaf] = leafNames[leaf] === undefined || leafNames[leaf] === under ? under : 0;
    }
    this.names.forEach((entry, i) => Object.assign(entry, { size: sizes[i + 1], marked: marked[i + 1] }));
    Object.assign(this, { shown, leafNames });
  }

  // The names that spots have, and those that are typed but not drawn yet.
  get listed() {
    const used = this.names.filter((entry) => entry.size);
    const drafts = [...this.drafts].filter(([name]) => !used.some((entry) => entry.name === name));
    return [...used, ...drafts.map(([name, colour]) => ({ name, colour, size: 0, marked: 0 }))];
  }

  colourOf(name) {
    const { listed } = this;
    const apart = (a, b) => Math.hypot(...[1, 3, 5].map((i) => parseInt(a.slice(i, i + 2), 16) - parseInt(b.slice(i, i + 2), 16)));
    const free = NEW_COLOURS.find((colour) => listed.every((entry) => apart(entry.colour, colour) > 90))
      ?? NEW_COLOURS.find((colour) => listed.every((entry) => entry.colour !== colour));
    return listed.find((entry) => entry.name === name)?.colour ?? free ?? NEW_COLOURS[listed.length % NEW_COLOURS.length];
  }

  codeOf(name) {
    const place = this.names.findIndex((entry) => entry.name === name);
    return !name ? 0 : place >= 0 ? place + 1 : this.names.push({ name, colour: "#888888" });
  }

  apply(step) {
    if ("mark" in step) {
      const code = this.codeOf(step.mark);
      for (const spot of this.spotsUnder(step)) this.marks[spot] = code;
    } else if ("branch" in step) {
      const [{ first, last }, code] = [this.nodes.find((node) => node.id === step.branch), this.codeOf(step.name)];
      this.leaves.forEach((leaf, spot) => leaf > first && leaf <= last + 1 && ((this.branches[spot] = code), (this.learnt[spot] = 0)));
    } else if ("rename" in step) {
      const [from, merged] = [this.codeOf(step.rename), this.names.findIndex((entry) => entry.name === step.name) + 1];
      if (!merged) this.names[from - 1].name = step.name;
      else for (const layer of [this.marks, this.learnt, this.branches]) layer.forEach((code, spot) => code === from && (layer[spot] = merged));
    }
    for (const [name, colour] of step.colours ?? []) this.names[this.codeOf(name) - 1].colour = colour;
  }

  // Edits.
  perform(step) {
    this.apply(step);
    this.count();
    if (this.send) this.ask({ step, learn: this.learn });
    else [this.steps, this.undone, this.saved] = [[...this.steps, step], [], this.saved > this.steps.length ? -1 : this.saved];
    this.changed({ problem: "" });
  }

  isFree(name) {
    const taken = this.nodes.some((node) => node.id === name);
    if (taken) this.changed({ problem: `“${name}” is what the tree calls a region. Choose another name.` });
    return !taken;
  }

  coloured(name, colour = this.colourOf(name)) {
    return name && !this.names.some((entry) => entry.name === name && entry.size) ? { colours: [[name, colour]] } : {};
  }

  addName(name) {
    if (!name || !this.isFree(name)) return;
    this.drafts.set(name, this.colourOf(name));
    this.changed({ name, chosen: null, tool: this.tool === "lasso" ? "lasso" : "brush", problem: "" });
  }

  // `points` are on the map. A brush has a `radius`, and a lasso none.
  draw(points, radius) {
    const { origin, zoom, library, z } = this.panel;
    const round = (value) => Number(value.toFixed(Math.min(Math.max(Math.ceil(Math.log10(zoom)), 0), 20)));
    const path = points.map((point) => point.map((value, axis) => round(value / zoom + origin[axis])));
    const mark = this.tool === "eraser" ? "" : this.name;
    const step = { mark, library, z, ...(radius ? { line: path, width: round((2 * radius) / zoom) } : { polygon: path }), ...this.coloured(mark) };
    if (this.spotsUnder(step).length) this.perform(step);
  }

  nameBranch(name) {
    const { chosen } = this;
    if (!chosen || name === this.nameOf(chosen) || !this.isFree(name)) return;
    const own = this.listed.some((entry) => entry.colour === chosen.colour || entry.name === name) ? undefined : chosen.colour;
    this.perform({ branch: chosen.id, name, ...this.coloured(name, own) });
  }

  // To a name that is there already, it merges the two.
  rename(old, name) {
    if (!name || name === old || !this.isFree(name)) return this.changed();
    const [colour, used] = [this.colourOf(old), this.names.some((entry) => entry.name === old && entry.size)];
    if (this.drafts.delete(old) && !used) this.drafts.set(name, colour);
    if (this.name === old) this.name = name;
    used ? this.perform({ rename: old, name }) : this.changed();
  }

  recolour(name, colour) {
    if (this.drafts.has(name)) this.drafts.set(name, colour);
    this.names.some((entry) => entry.name === name && entry.size) ? this.perform({ colours: [[name, colour]] }) : this.changed();
  }

  can(way) {
    return this.send ? Boolean(this.history[way] || (way === "undo" && this.waiting)) : (way === "undo" ? this.steps : this.undone).length > 0;
  }

  travel(way) {
    if (!this.can(way)) return;
    if (this.send) this.ask({ travel: way });
    else {
      way === "undo" ? this.undone.push(this.steps.pop()) : this.steps.push(this.undone.pop());
      this.replay();
    }
    this.changed();
  }

  setLearn(learn) {
    if (learn) this.ask({ learn });
    this.changed({ learn });
  }

  get unsaved() {
    return !this.send && this.steps.length !== this.saved;
  }

  toFile() {
    this.saved = this.steps.length;
    return JSON.stringify({ format: this.data.format, run: this.data.run, steps: this.steps });
  }

  // Layers and markers. A report has some of them, and a notebook asks for any.
  show(kind, title) {
    const key = `${kind}:${title}`;
    if (title !== undefined && !this.values.has(key)) this.send?.({ kind, values: title });
    else if (kind === "column") this.send?.({ kind, values: title }); // it may have been edited since
    this.changed({ layer: { kind, title, key }, problem: "" });
  }

  get subject() {
    return this.chosen ? `node:${this.chosen.id}` : this.tool === "choose" && this.name ? `name:${this.name}` : null;
  }

  markersOf(subject) {
    if (this.send && this.data.genes.length && !this.markers.has(subject)) {
      this.markers.set(subject, null);
      this.send({ markers: subject });
    }
    return this.markers.get(subject);
  }

  // Python.
  ask(message) {
    this.ticket = Math.random();
    this.waiting = true;
    this.send({ ...message, ticket: this.ticket });
  }

  receive(message) {
    this.received = this.received.then(async () => {
      for (const part of ["values", "markers"]) for (const entry of Object.entries(message[part] ?? {})) this[part].set(...entry);
      if (message.ticket && message.ticket === this.ticket) this.waiting = false;
      // An answer to an earlier stroke would hide the later ones for a moment.
      if (message.annotation) this.latest = message.annotation;
      if (this.latest && !this.waiting) {
        const base = await this.unpackNames(this.latest);
        if (this.waiting) return;
        [this.base, this.latest] = [base, null];
        this.replay();
        for (const subject of this.markers.keys()) if (subject.startsWith("name:")) this.markers.delete(subject);
      }
      this.changed(message.status);
    });
  }
}
