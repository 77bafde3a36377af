// The tissue. A move stamps the spots in sight into a table of the nearest one under each pixel,
// so that new colours, outlines and hovering cost the same for any number of spots.
import { download, make } from "./dom.js";

const SIDE = 900;
const INK = 0xff222222;
const PAPER = 0xffffffff;

export class TissueMap {
  constructor(state) {
    const canvas = make("canvas", { tabIndex: 0, ariaLabel: "Map. Arrows move, plus and minus zoom, 0 resets, Enter chooses the centre." });
    Object.assign(this, { state, canvas, spots: make("canvas"), lines: make("canvas") });
  }

  show(panel) {
    const [width, height] = panel.size.map((side) => Math.ceil((Math.max(side, 30000) / 65535) * SIDE));
    for (const canvas of [this.canvas, this.spots, this.lines]) Object.assign(canvas, { width, height });
    const [owner, distance] = [new Int32Array(width * height), new Float32Array(width * height)];
    Object.assign(this, { panel, owner, distance, picture: new ImageData(width, height) });
    if (panel.image) panel.photo ??= Object.assign(new Image(), { onload: () => this.redraw(), src: panel.image });
    this.reset();
  }

  reset() {
    Object.assign(this, { scale: SIDE / 65535, x: 0, y: 0 });
    this.move(0, 0);
  }

  move(dx, dy) {
    Object.assign(this, { x: this.x + dx, y: this.y + dy, moved: true });
    this.redraw();
  }

  zoom(factor, [x, y] = [this.canvas.width / 2, this.canvas.height / 2]) {
    const scale = Math.min(Math.max(this.scale * factor, SIDE / 131070), Math.max(120 / this.panel.diameter, SIDE / 65535));
    const grown = scale / this.scale - 1;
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
    return this.owner[Math.floor(y) * this.canvas.width + Math.floor(x)] ?? -1;
  }

  stamp() {
    const { owner, distance, scale, x: dx, y: dy, canvas: { width, height } } = this;
    // Free cells leave wider gaps than a lattice does, and those must not be outlined.
    const { spacing, diameter } = this.panel, reach = Math.max((spacing > 1.5 * diameter ? 1.4 : 0.8) * spacing * scale, 1.5);
    owner.fill(-1);
    distance.fill(reach * reach);
    const sight = [...this.onTissue([-reach, -reach]), ...this.onTissue([width + reach, height + reach])];
    this.state.visit(this.panel, sight, (spot, a, b) => {
      const x = a * scale + dx, y = b * scale + dy, last = Math.min(x + reach, width - 1);
      for (let row = Math.max(Math.ceil(y - reach), 0); row <= y + reach && row < height; row++) {
        for (let column = Math.max(Math.ceil(x - reach), 0); column <= last; column++) {
          const square = (column - x) * (column - x) + (row - y) * (row - y), i = row * width + column;
          if (square < distance[i]) (distance[i] = square), (owner[i] = spot);
        }
      }
    });
  }

  paint() {
    const { owner, distance, layer: { palette, codes, stride }, state: { marks }, canvas: { width } } = this;
    const pixels = new Uint32Array(this.picture.data.buffer);
    const dot = Math.max(this.panel.diameter * this.scale * (this.panel.photo ? 0.45 : 0.5), 1.5) ** 2;
    for (let i = 0; i < pixels.length; i++) {
      const spot = owner[i];
      if (spot < 0 || distance[i] > dot) pixels[i] = 0;
      else {
        const colour = palette[codes[(spot / stride) | 0]];
        // A marked spot has a dark core, or is dark where it is too small for one.
        const dark = marks[spot] && (dot < 6 || distance[i] < dot / 4);
        pixels[i] = dark ? ((colour >>> 1) & 0x7f7f7f) | 0xff000000 : colour;
      }
    }
    this.spots.getContext("2d").putImageData(this.picture, 0, 0);
    pixels.fill(0);
    if (this.outline) {
      const { codes: own, chosen } = this.outline;
      const inside = new Uint8Array(owner.length);
      for (let i = 0; i < inside.length; i++) inside[i] = owner[i] >= 0 && chosen[own[owner[i]]];
      const out = (i, step) => !inside[i + step];
      const edge = (i, n) => out(i, n) || out(i, -n) || out(i, n * width) || out(i, -n * width);
      for (let i = 0; i < pixels.length; i++) if (inside[i]) pixels[i] = edge(i, 1) || edge(i, 2) ? INK : edge(i, 3) ? PAPER : 0;
    }
    this.lines.getContext("2d").putImageData(this.picture, 0, 0);
  }

  colour(layer, outline) {
    Object.assign(this, { layer, outline, recoloured: true });
    this.draw();
  }

  redraw() {
    this.frame ||= requestAnimationFrame(() => {
      this.frame = 0;
      this.draw();
    });
  }

  draw() {
    if (!this.layer) return;
    if (this.moved) this.stamp();
    if (this.moved || this.recoloured) this.paint();
    this.moved = this.recoloured = false;
    const pen = this.canvas.getContext("2d");
    this.compose(pen);
    this.overlay?.(pen);
  }

  compose(pen) {
    const { panel, canvas: { width, height } } = this;
    pen.clearRect(0, 0, width, height);
    if (panel.photo?.complete) {
      const [x, y, across, down] = panel.imageBox.map((value) => value * this.scale);
      pen.drawImage(panel.photo, x + this.x, y + this.y, across, down);
      // Under opaque spots the stain turns pale grey, or their colours would be lost in it.
      const grey = Math.max(2.5 * this.state.opacity - 1.5, 0);
      for (const [globalCompositeOperation, globalAlpha] of [["saturation", grey], ["source-over", 0.45 * grey]]) {
        Object.assign(pen, { globalCompositeOperation, globalAlpha, fillStyle: "#fff" }).fillRect(x + this.x, y + this.y, across, down);
      }
      pen.globalAlpha = this.state.opacity;
    }
    pen.drawImage(this.spots, 0, 0);
    pen.globalAlpha = 1;
    pen.drawImage(this.lines, 0, 0);

    const perPixel = (panel.microns ?? 1) / (panel.zoom * this.scale);
    const power = 10 ** Math.floor(Math.log10(180 * perPixel));
    const length = power * [5, 2, 1].find((factor) => factor * power <= 180 * perPixel);
    const bar = length / perPixel;
    Object.assign(pen, { fillStyle: "#ffffffcc", font: "16px system-ui, sans-serif", textAlign: "right", textBaseline: "alphabetic" });
    pen.fillRect(width - Math.max(bar, 90) - 18, height - 38, Math.max(bar, 90) + 12, 32);
    pen.fillStyle = "#222";
    pen.fillRect(width - bar - 12, height - 15, bar, 4);
    pen.fillText(`${Number(length.toPrecision(1))} ${panel.microns ? "µm" : "units"}`, width - 12, height - 21);
  }

  // The view with its legend.
  save() {
    const { width, height } = this.canvas;
    const { title = "", entries = [], stops, low, high } = this.layer.legend;
    const rows = Math.floor((height - 50) / 24);
    const picture = make("canvas", { width: width + 240 * Math.max(Math.ceil(entries.length / rows), 1), height });
    const pen = picture.getContext("2d");
    this.compose(pen);
    Object.assign(pen, { textAlign: "left", textBaseline: "middle" }).fillText(title, width + 12, 16);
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
    Object.assign(pen, { globalCompositeOperation: "destination-over", fillStyle: "#fff" }).fillRect(0, 0, picture.width, height);
    download("hkc_view.png", picture.toDataURL());
  }
}
