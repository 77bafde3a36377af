"use strict";
// Names reach the page through textContent and fillText only, never as markup.
const byId = (id) => document.getElementById(id);
const data = JSON.parse(byId("data").textContent);
const bytes = (text) => Uint8Array.from(atob(text), (letter) => letter.charCodeAt(0));
const xy = new Uint16Array(bytes(data.xy).buffer);
const leaves = bytes(data.leaves);
const nodes = data.nodes;
const root = nodes[0];
const SIDE = 1400;
const TOP = data.panels.length > 1 ? 40 : 0;
const canvas = byId("map");
const layer = document.createElement("canvas");
let chosen = root;

const level = () => Number(byId("level").value);
const isOpen = (node) => node.split > 0 && node.split < level();
const children = (node) => nodes.slice(2 * node.split - 1, 2 * node.split + 1);
const regions = (node) => (isOpen(node) ? children(node).flatMap(regions) : [node]);
const holds = (node, leaf) => node.first <= leaf && leaf <= node.last;

function caption(node) {
  if (node === root && node.split) return "All regions";
  if (node.split) return node.name || `Branch ${node.split}`;
  return node.name === node.label ? `Region ${node.label}` : `${node.name} (${node.label})`;
}

function element(tag, text = "", className = "") {
  return Object.assign(document.createElement(tag), { textContent: text, className });
}

function treeItem(node) {
  const item = element("li");
  const button = item.appendChild(element("button"));
  const swatch = element("span", "", "swatch");
  if (!isOpen(node)) swatch.style.background = node.colour;
  const support = isOpen(node) && node.support ? `, split support ${node.support}` : "";
  button.append(swatch, caption(node), element("span", ` ${node.size.toLocaleString()} spots${support}`, "quiet"));
  button.dataset.node = nodes.indexOf(node);
  button.addEventListener("click", () => choose(node));
  if (isOpen(node)) item.appendChild(element("ul")).append(...children(node).map(treeItem));
  return item;
}

function describe() {
  for (const button of document.querySelectorAll("#tree button")) {
    button.setAttribute("aria-pressed", nodes[button.dataset.node] === chosen);
  }
  const place = nodes.indexOf(chosen);
  let facts = "Click a branch, or the map, to light up its spots.";
  if (place) {
    const sibling = caption(nodes[place % 2 ? place + 1 : place - 1]);
    facts = `${((100 * chosen.size) / root.size).toFixed(1)}% of the spots. `;
    facts += chosen.markers.length ? `Genes higher here than in ${sibling}:` : "No markers were computed for this branch.";
  }
  byId("chosen").textContent = caption(chosen);
  byId("facts").textContent = facts;
  byId("markers").hidden = !chosen.markers.length;
  byId("markers").tBodies[0].replaceChildren(
    ...chosen.markers.map((cells) => {
      const row = element("tr");
      row.append(...cells.map((cell) => element("td", cell)));
      return row;
    }),
  );
}

// The leaf under each pixel, plus 1. It is worked out once, so a redraw costs the same for any number of spots.
function stampSpots() {
  const owner = new Uint16Array(layer.width * layer.height);
  let spot = 0;
  for (const panel of data.panels) {
    const radius = Math.max((panel.diameter * SIDE) / 2, 1);
    for (const end = spot + panel.count; spot < end; spot++) {
      const x = (xy[2 * spot] / 65535) * SIDE;
      const y = (xy[2 * spot + 1] / 65535) * SIDE + TOP;
      for (let row = Math.max(Math.ceil(y - radius), 0); row <= y + radius; row++) {
        const half = Math.sqrt(radius ** 2 - (row - y) ** 2);
        const from = Math.max(Math.ceil(x - half), 0);
        const to = Math.min(Math.floor(x + half) + 1, layer.width);
        owner.fill(leaves[spot] + 1, row * layer.width + from, row * layer.width + to);
      }
    }
  }
  return owner;
}

function draw() {
  const colours = new Uint8Array(4 * 257);
  for (let leaf = 0; leaf < 256; leaf++) colours.set([200, 200, 200, 90], 4 * (leaf + 1));
  for (const node of regions(chosen)) {
    const rgb = [1, 3, 5].map((start) => parseInt(node.colour.slice(start, start + 2), 16));
    for (let leaf = node.first; leaf <= node.last; leaf++) colours.set([...rgb, 255], 4 * (leaf + 1));
  }
  const picture = new ImageData(layer.width, layer.height);
  const pixels = new Uint32Array(picture.data.buffer);
  const packed = new Uint32Array(colours.buffer);
  for (let i = 0; i < pixels.length; i++) pixels[i] = packed[owner[i]];
  layer.getContext("2d").putImageData(picture, 0, 0);

  const pen = canvas.getContext("2d");
  const scaled = ([x, y, width, height]) => [x * SIDE, y * SIDE + TOP, width * SIDE, height * SIDE];
  pen.clearRect(0, 0, canvas.width, canvas.height);
  pen.globalAlpha = 1;
  pen.font = "24px system-ui, sans-serif";
  for (const panel of data.panels) {
    const box = scaled(panel.box);
    pen.fillText(panel.name, box[0], box[1] - 6);
    if (panel.picture?.complete) {
      pen.save();
      pen.beginPath();
      pen.rect(...box);
      pen.clip();
      pen.drawImage(panel.picture, ...scaled(panel.imageBox));
      pen.restore();
    }
  }
  pen.globalAlpha = byId("fading").hidden ? 1 : Number(byId("opacity").value);
  pen.drawImage(layer, 0, 0);
}

function choose(node) {
  chosen = node === chosen ? root : node;
  describe();
  draw();
}

function setLevel() {
  // A chosen branch that the new level hides gives way to the region that holds it.
  chosen = regions(root).find((node) => holds(node, chosen.first) && holds(node, chosen.last)) || chosen;
  byId("count").textContent = level();
  byId("tree").replaceChildren(treeItem(root));
  describe();
  draw();
}

canvas.width = layer.width = Math.ceil(data.shape[0] * SIDE);
canvas.height = layer.height = Math.ceil(data.shape[1] * SIDE) + TOP;
const owner = stampSpots();
for (const panel of data.panels.filter((panel) => panel.image)) {
  panel.picture = Object.assign(new Image(), { onload: draw, src: panel.image });
  byId("fading").hidden = false;
}
document.title = byId("title").textContent = data.title;
byId("summary").textContent =
  `${data.total.toLocaleString()} spots` +
  (leaves.length < data.total ? `, of which a random ${leaves.length.toLocaleString()} are drawn` : "") +
  ". Regions were found from expression and position alone. Their markers come from the same data, so they describe the regions and do not confirm them.";
byId("level").max = root.last + 1;
byId("level").value = root.last + 1;
byId("level").addEventListener("input", setLevel);
byId("opacity").addEventListener("input", draw);
canvas.addEventListener("click", (event) => {
  const zoom = canvas.width / canvas.clientWidth;
  const leaf = owner[Math.floor(event.offsetY * zoom) * canvas.width + Math.floor(event.offsetX * zoom)] - 1;
  choose(regions(root).find((node) => holds(node, leaf)) || root);
});
setLevel();
