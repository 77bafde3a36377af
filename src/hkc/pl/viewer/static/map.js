// The tissue. A move stamps the spots in sight into a table of the nearest one under each pixel,
// so that new colours, borders and hovering cost the same for any number of spots.
import { download, make } from "./dom.js";
import { nameColours } from "./layers.js";
import { Stain } from "./stain.js";

const INK = 0xff222222;
const PAPER = 0xffffffff;

export class TissueMap {
  constructor(state) {
    const canvas = make("canvas", { className: "map", tabIndex: 0 });
    canvas.setAttribute("aria-label", "Map. Arrows move, plus and minus zoom, 0 resets, Enter chooses the centre.");
    // Over a stain, regions are a light tint and values nearly cover it.
    Object.assign(this, { state, canvas, sheets: [0, 0, 0].map(() => make("canvas")), opacities: [0.15, 0.85], stain: new Stain(state, () => this.redraw()) });
    new ResizeObserver(() => this.resize()).observe(canvas);
  }

  resize() {
    const { canvas, fitted } = this, ratio = Math.min(devicePixelRatio, 1.5);
    const [width, height] = [canvas.clientWidth, canvas.clientHeight].map((side) => Math.round(side * ratio));
    if (!width || !height || (this.owner && width === canvas.width && height === canvas.height)) return;
    const shift = [(width - canvas.width) / 2, (height - canvas.height) / 2];
    for (const own of [canvas, ...this.sheets]) Object.assign(own, { width, height });
    const [owner, distance, colours] = [Int32Array, Float32Array, Uint32Array].map((Kind) => new Kind(width * height));
    Object.assign(this, { ratio, owner, distance, colours, picture: new ImageData(width, height) });
    fitted === false ? this.move(...shift) : this.reset();
    this.draw();
  }

  get wholeScale() {
    return 0.96 * Math.min(this.canvas.width / this.panel.size[0], this.canvas.height / this.panel.size[1]);
  }

  show(panel) {
    Object.assign(this, { panel, ring: null }).reset();
  }

  centre([x, y], scale) {
    Object.assign(this, { scale, x: this.canvas.width / 2 - x * scale, y: this.canvas.height / 2 - y * scale }).move(0, 0);
  }

  reset() {
    this.centre(this.panel.size.map((side) => side / 2), this.wholeScale);
    this.fitted = true;
  }

  // Go to a piece of tissue, and put a ring around it.
  point(place, radius) {
    this.ring = [...place, radius];
    this.centre(place, Math.max(Math.min(this.canvas.width, this.canvas.height) / (7 * radius), this.wholeScale));
  }

  move(dx, dy) {
    Object.assign(this, { x: this.x + dx, y: this.y + dy, moved: true, fitted: false }).redraw();
  }

  zoom(factor, [x, y] = [this.canvas.width / 2, this.canvas.height / 2]) {
    const most = Math.max(120 / this.panel.diameter, 4 / (this.panel.stain?.pixel ?? Infinity), this.wholeScale);
    const scale = Math.min(Math.max(this.scale * factor, this.wholeScale / 2), most), grown = scale / this.scale - 1;
    this.scale = scale;
    this.move((this.x - x) * grown, (this.y - y) * grown);
  }

  pixel(event) {
    const box = this.canvas.getBoundingClientRect();
    return [((event.clientX - box.left) / box.width) * this.canvas.width, ((event.clientY - box.top) / box.height) * this.canvas.height];
  }

  onTissue([x, y]) {
    return [(x - this.x) / this.scale, (y - this.y) / this.scale];
  }

  spotAt([x, y]) {
    return this.owner?.[Math.floor(y) * this.canvas.width + Math.floor(x)] ?? -1;
  }

  get opacity() {
    return this.opacities[+Boolean(this.layer?.smooth)];
  }

  set opacity(value) {
    this.opacities[+Boolean(this.layer?.smooth)] = value;
    this.redraw();
  }

  stamp() {
    const { owner, distance, scale, x: dx, y: dy, canvas: { width, height } } = this;
    // Free cells leave wider gaps than a lattice does, and those must not be outlined.
    const { spacing, diameter } = this.panel, reach = Math.max((spacing > 1.5 * diameter ? 1.4 * spacing : 0.8 * diameter) * scale, 1.5);
    owner.fill(-1);
    distance.fill(reach * reach);
    const sight = [...this.onTissue([-reach, -reach]), ...this.onTissue([width + reach, height + reach])];
    this.state.spots.visit(this.panel, sight, (spot, a, b) => {
      const x = a * scale + dx, y = b * scale + dy, last = Math.min(x + reach, width - 1);
      for (let row = Math.max(Math.ceil(y - reach), 0); row <= y + reach && row < height; row++) {
        for (let column = Math.max(Math.ceil(x - reach), 0); column <= last; column++) {
          const square = (column - x) * (column - x) + (row - y) * (row - y), i = row * width + column;
          if (square < distance[i]) (distance[i] = square), (owner[i] = spot);
        }
      }
    });
  }

  // Fills `colours` from each pixel's spot, and returns whether another colour lies `n` pixels from pixel `i`.
  areas(colourOf) {
    const { owner, colours, canvas: { width } } = this, end = colours.length;
    for (let i = 0; i < end; i++) colours[i] = owner[i] < 0 ? 0 : colourOf(owner[i]);
    const other = (i, j) => j >= 0 && j < end && colours[j] !== colours[i];
    return (i, n) => other(i, i + n) || other(i, i - n) || other(i, i + n * width) || other(i, i - n * width);
  }

  // Three sheets: the tint, its borders, and what shows at any opacity.
  paint() {
    const { owner, distance, colours, picture, panel, ratio, layer: { palette, codes, stride, smooth }, state: { names, chosen, spots } } = this;
    const pixels = new Uint32Array(picture.data.buffer), end = pixels.length, radius = (panel.diameter * this.scale) / 2;
    const put = (sheet) => (this.sheets[sheet].getContext("2d").putImageData(picture, 0, 0), pixels.fill(0));
    const filled = panel.stain && !smooth, dot = filled ? Infinity : Math.max(radius, 1.5) ** 2;
    let edge = this.areas((spot) => palette[codes[(spot / stride) | 0]]);
    for (let i = 0; i < end; i++) if (distance[i] <= dot) pixels[i] = colours[i];
    put(0);
    const line = radius > 6 ? Math.round(1.6 * ratio) : 1;
    for (let i = 0; filled && i < end; i++) if (colours[i] && edge(i, line)) pixels[i] = colours[i];
    put(1);

    // A mark is a ringed dot in its name's colour. Where spots are too small for that, marked tissue is outlined.
    const inks = nameColours(names), core = Math.min(0.5 * radius, 8 * ratio);
    edge = this.areas((spot) => names.marks[spot] && inks[names.marks[spot]]);
    const [inner, light, dark] = [core, core + ratio, core + 2 * ratio].map((own) => own * own);
    for (let i = 0; i < end; i++) {
      if (!colours[i]) continue;
      if (core < 2.2 * ratio) pixels[i] = edge(i, 1) ? INK : colours[i];
      else if (distance[i] <= dark) pixels[i] = distance[i] <= inner ? colours[i] : distance[i] <= light ? PAPER : INK;
    }
    if (chosen) {
      edge = this.areas((spot) => spots.leaves[spot] > chosen.first && spots.leaves[spot] <= chosen.last + 1);
      for (let i = 0; i < end; i++) if (colours[i] && edge(i, 4)) pixels[i] = edge(i, 2) ? INK : PAPER;
    }
    put(2);
  }

  colour(layer) {
    Object.assign(this, { layer, recoloured: true }).redraw();
  }

  redraw() {
    this.frame ||= requestAnimationFrame(() => {
      this.frame = 0;
      this.draw();
    });
  }

  draw() {
    if (!this.layer || !this.owner) return;
    if (this.moved) this.stamp();
    if (this.moved || this.recoloured) this.paint();
    this.moved = this.recoloured = false;
    const pen = this.canvas.getContext("2d");
    this.compose(pen);
    if (this.ring) {
      pen.beginPath();
      pen.arc(this.ring[0] * this.scale + this.x, this.ring[1] * this.scale + this.y, this.ring[2] * this.scale, 0, 2 * Math.PI);
      for (const [strokeStyle, width] of [["#fff", 6], ["#222", 2]]) Object.assign(pen, { strokeStyle, lineWidth: width * this.ratio }).stroke();
    }
    this.overlay?.(pen);
  }

  compose(pen) {
    const { panel, ratio, canvas: { width, height } } = this, opacity = panel.stain ? this.opacity : 1;
    Object.assign(pen, { fillStyle: "#fff" }).fillRect(0, 0, width, height);
    if (panel.stain) this.stain.draw(pen, panel, this);
    [opacity, Math.min(8 * opacity, 1), 1].forEach((globalAlpha, i) => Object.assign(pen, { globalAlpha }).drawImage(this.sheets[i], 0, 0));
    if (!panel.microns) return;
    const perPixel = panel.microns / (panel.grid[2] * this.scale), most = 160 * ratio * perPixel, power = 10 ** Math.floor(Math.log10(most));
    const length = power * [5, 2, 1].find((factor) => factor * power <= most), bar = length / perPixel / ratio;
    pen.setTransform(ratio, 0, 0, ratio, 0, height);
    Object.assign(pen, { fillStyle: "#ffffffdd", font: "13px system-ui, sans-serif", textAlign: "left", textBaseline: "alphabetic" });
    pen.fillRect(8, -40, bar + 16, 32);
    Object.assign(pen, { fillStyle: "#222" }).fillRect(16, -18, bar, 4);
    pen.fillText(`${Number(length.toPrecision(1))} µm`, 16, -24);
    pen.resetTransform();
  }

  // The view with its legend.
  save() {
    const { width, height } = this.canvas;
    const { title = "", entries = [], stops, low, high } = this.layer.legend;
    const rows = Math.floor((height - 50) / 24);
    const picture = make("canvas", { width: width + 240 * Math.max(Math.ceil(entries.length / rows), 1), height });
    const pen = picture.getContext("2d");
    this.compose(pen);
    Object.assign(pen, { fillStyle: "#fff" }).fillRect(width, 0, picture.width, height);
    Object.assign(pen, { fillStyle: "#222", font: "16px system-ui, sans-serif", textBaseline: "middle" }).fillText(title, width + 12, 16);
    const write = (text, colour, x, y) => {
      Object.assign(pen, { fillStyle: colour }).fillRect(x, y - 8, 16, stops ? 200 : 16);
      Object.assign(pen, { fillStyle: "#222" }).fillText(text, x + 24, y, 200);
    };
    entries.forEach(([name, colour], i) => write(name, colour, width + 12 + 240 * Math.floor(i / rows), 44 + 24 * (i % rows)));
    if (stops) {
      const gradient = pen.createLinearGradient(0, 236, 0, 36);
      stops.forEach((colour, i) => gradient.addColorStop(i / (stops.length - 1), colour));
      write(high.toPrecision(2), gradient, width + 12, 44);
      pen.fillText(low.toPrecision(2), width + 36, 228);
    }
    picture.toBlob((blob) => download("hkc_view.png", blob));
  }
}

// A small map of a panel, with each spot in the colour that `colourOf` packs.
export function sketch(canvas, spots, panel, colourOf) {
  const { width } = canvas, picture = new ImageData(width, width), pixels = new Uint32Array(picture.data.buffer);
  const stride = Math.ceil(panel.count / (2 * width * width)), scale = (width - 2) / Math.max(...panel.size);
  const [left, top] = panel.size.map((side) => (width - side * scale) / 2), reach = Math.max(0.55 * panel.diameter * scale, 0.5);
  for (let spot = panel.start; spot < panel.start + panel.count; spot += stride) {
    const x = spots.xy[2 * spot] * scale + left, y = spots.xy[2 * spot + 1] * scale + top, colour = colourOf(spot);
    for (let row = Math.round(y - reach); row < Math.round(y + reach); row++) {
      pixels.fill(colour, row * width + Math.round(x - reach), row * width + Math.round(x + reach));
    }
  }
  canvas.getContext("2d").putImageData(picture, 0, 0);
}
