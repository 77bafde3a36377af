// The tissue. Spots come in runs that are compact tiles. A move stamps the tiles in sight into a table
// of the spot under each pixel, so that new colours and hovering cost the same for any number of spots.
const TILE = 2048;
const SIDE = 900;

class TissueMap {
  constructor(canvas, xy) {
    Object.assign(this, { canvas, xy, layer: document.createElement("canvas"), opacity: 1 });
    this.drag();
  }

  show(panel) {
    const [width, height] = panel.size.map((side) => Math.ceil((Math.max(side, 30000) / 65535) * SIDE));
    for (const canvas of [this.canvas, this.layer]) Object.assign(canvas, { width, height });
    Object.assign(this, { panel, owner: new Int32Array(width * height), picture: new ImageData(width, height) });
    panel.tiles ??= this.tiles(panel);
    if (panel.image) panel.photo ??= Object.assign(new Image(), { onload: () => this.redraw(), src: panel.image });
    this.reset();
  }

  tiles({ start, count }) {
    const tiles = [];
    for (let from = start; from < start + count; from += TILE) {
      const tile = { from, to: Math.min(from + TILE, start + count), left: 65535, top: 65535, right: 0, bottom: 0 };
      for (let spot = from; spot < tile.to; spot++) {
        tile.left = Math.min(tile.left, this.xy[2 * spot]);
        tile.right = Math.max(tile.right, this.xy[2 * spot]);
        tile.top = Math.min(tile.top, this.xy[2 * spot + 1]);
        tile.bottom = Math.max(tile.bottom, this.xy[2 * spot + 1]);
      }
      tiles.push(tile);
    }
    return tiles;
  }

  reset() {
    Object.assign(this, { scale: SIDE / 65535, x: 0, y: 0 });
    this.move(0, 0);
  }

  move(dx, dy) {
    this.x += dx;
    this.y += dy;
    this.stale = true;
    this.redraw();
  }

  zoom(factor, x = this.canvas.width / 2, y = this.canvas.height / 2) {
    const scale = Math.min(Math.max(this.scale * factor, SIDE / 131070), Math.max(120 / this.panel.diameter, SIDE / 65535));
    const grown = scale / this.scale - 1;
    this.scale = scale;
    this.move((this.x - x) * grown, (this.y - y) * grown);
  }

  pixel(event) {
    const box = this.canvas.getBoundingClientRect();
    return [((event.clientX - box.left) / box.width) * this.canvas.width, ((event.clientY - box.top) / box.height) * this.canvas.height];
  }

  spotAt([x, y]) {
    return this.owner[Math.floor(y) * this.canvas.width + Math.floor(x)] ?? -1;
  }

  drag() {
    const { canvas } = this;
    let last;
    canvas.onwheel = (event) => {
      event.preventDefault();
      this.zoom(event.deltaY < 0 ? 1.25 : 0.8, ...this.pixel(event));
    };
    canvas.onpointerdown = (event) => {
      [last, this.dragged] = [this.pixel(event), 0];
      canvas.setPointerCapture(event.pointerId);
    };
    canvas.onpointerup = canvas.onpointercancel = () => (last = undefined);
    canvas.onpointermove = (event) => {
      const now = this.pixel(event);
      if (!last) return this.onhover(this.spotAt(now));
      this.dragged += Math.hypot(now[0] - last[0], now[1] - last[1]);
      this.move(now[0] - last[0], now[1] - last[1]);
      last = now;
    };
    canvas.onclick = (event) => this.dragged < 6 && this.onpick(this.spotAt(this.pixel(event)));
    canvas.onkeydown = (event) => {
      const centre = () => this.spotAt([canvas.width / 2, canvas.height / 2]);
      const action = {
        ArrowLeft: () => this.move(60, 0), ArrowRight: () => this.move(-60, 0),
        ArrowUp: () => this.move(0, 60), ArrowDown: () => this.move(0, -60),
        "+": () => this.zoom(1.5), "=": () => this.zoom(1.5), "-": () => this.zoom(1 / 1.5),
        0: () => this.reset(), Enter: () => this.onpick(centre()),
      }[event.key];
      if (!action || event.ctrlKey || event.metaKey) return;
      event.preventDefault();
      action();
      requestAnimationFrame(() => this.onhover(centre()));
    };
  }

  stamp() {
    const { owner, xy, scale, x: dx, y: dy, canvas: { width, height } } = this;
    const radius = Math.max((this.panel.diameter * scale) / 2, 0.75);
    owner.fill(-1);
    for (const tile of this.panel.tiles) {
      if (tile.right * scale + dx < -radius || tile.left * scale + dx > width + radius) continue;
      if (tile.bottom * scale + dy < -radius || tile.top * scale + dy > height + radius) continue;
      for (let spot = tile.from; spot < tile.to; spot++) {
        const x = xy[2 * spot] * scale + dx;
        const y = xy[2 * spot + 1] * scale + dy;
        for (let row = Math.max(Math.ceil(y - radius), 0); row <= y + radius && row < height; row++) {
          const half = Math.sqrt(radius * radius - (row - y) * (row - y));
          const end = Math.min(x + half, width - 1);
          for (let column = Math.max(Math.ceil(x - half), 0); column <= end; column++) owner[row * width + column] = spot;
        }
      }
    }
    this.stale = false;
  }

  // Each spot is drawn in `palette[codes[spot / stride]]`, as packed RGBA.
  colour(palette, codes, stride = 1) {
    Object.assign(this, { palette, codes, stride });
    this.draw();
  }

  redraw() {
    this.frame ||= requestAnimationFrame(() => {
      this.frame = 0;
      this.draw();
    });
  }

  draw() {
    if (!this.palette) return;
    if (this.stale) this.stamp();
    const { owner, palette, codes, stride, panel } = this;
    const pixels = new Uint32Array(this.picture.data.buffer);
    for (let i = 0; i < pixels.length; i++) pixels[i] = owner[i] < 0 ? 0 : palette[codes[(owner[i] / stride) | 0]];
    this.layer.getContext("2d").putImageData(this.picture, 0, 0);
    const pen = this.canvas.getContext("2d");
    pen.clearRect(0, 0, this.canvas.width, this.canvas.height);
    pen.globalAlpha = 1;
    if (panel.photo?.complete) {
      const [x, y, width, height] = panel.imageBox.map((value) => value * this.scale);
      pen.drawImage(panel.photo, x + this.x, y + this.y, width, height);
      pen.globalAlpha = this.opacity;
    }
    pen.drawImage(this.layer, 0, 0);
  }
}
