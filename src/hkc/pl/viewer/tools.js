// What a mouse, a pen, fingers and keys do on the map.
import { button, labelled, make } from "./dom.js";

const TOOLS = { choose: ["Choose", "v"], brush: ["Brush", "b"], lasso: ["Lasso", "l"], eraser: ["Eraser", "e"] };
const apart = (a, b) => Math.hypot(a[0] - b[0], a[1] - b[1]);

function listen(state, map, onhover) {
  const { canvas } = map;
  const pointers = new Map();
  let [stroke, cursor, dragged] = [null, null, 0];
  // The brush is as wide on the screen at any zoom, and never slips between two spots.
  const radius = () => (state.tool === "lasso" ? 0 : Math.max((6 * state.brush) / map.scale, 0.6 * state.panel.diameter));
  const pick = (pixel) => state.changed({ chosen: state.regionOf(state.nearest(map.onTissue(pixel))) ?? null });

  map.overlay = (pen) => {
    const colour = state.tool === "eraser" ? "#ffffff" : state.colourOf(state.name);
    Object.assign(pen, { lineCap: "round", lineJoin: "round", strokeStyle: `${colour}cc`, fillStyle: `${colour}55` });
    if (stroke) {
      pen.beginPath();
      for (const [x, y] of [stroke[0], ...stroke]) pen.lineTo(x * map.scale + map.x, y * map.scale + map.y);
      Object.assign(pen, { lineWidth: 2 * radius() * map.scale || 3 }).stroke();
      if (!radius()) pen.fill("evenodd");
    }
    if (cursor && state.tool !== "choose") {
      pen.beginPath();
      pen.arc(...cursor, radius() * map.scale, 0, 2 * Math.PI);
      Object.assign(pen, { strokeStyle: "#222", lineWidth: 1 }).stroke();
    }
  };
  canvas.onwheel = (event) => {
    event.preventDefault();
    map.zoom(event.deltaY < 0 ? 1.25 : 0.8, map.pixel(event));
  };
  canvas.onpointerdown = (event) => {
    pointers.set(event.pointerId, map.pixel(event));
    canvas.setPointerCapture(event.pointerId);
    // A second finger, Shift or another button moves the map, whatever the tool.
    const drawing = state.tool !== "choose" && pointers.size === 1 && !event.shiftKey && event.button === 0;
    const nameless = drawing && state.tool !== "eraser" && !state.name;
    if (nameless) state.changed({ problem: "Choose a name to draw with, or type a new one." });
    [stroke, dragged] = [drawing && !nameless ? [map.onTissue(map.pixel(event))] : null, pointers.size > 1 ? Infinity : 0];
    map.redraw();
  };
  canvas.onpointermove = (event) => {
    const last = pointers.get(event.pointerId);
    cursor = map.pixel(event);
    map.redraw();
    if (!last) return onhover(map.spotAt(cursor));
    if (stroke) {
      if (apart(stroke.at(-1), map.onTissue(cursor)) * map.scale > 5) stroke.push(map.onTissue(cursor));
      return;
    }
    const other = [...pointers].find(([id]) => id !== event.pointerId)?.[1];
    dragged += apart(cursor, last);
    pointers.set(event.pointerId, cursor);
    if (other) map.zoom(apart(cursor, other) / Math.max(apart(last, other), 1), other);
    map.move((cursor[0] - last[0]) / pointers.size, (cursor[1] - last[1]) / pointers.size);
  };
  canvas.onpointerup = canvas.onpointercancel = (event) => {
    const [drawn, done] = [stroke, pointers.delete(event.pointerId) && event.type === "pointerup"];
    stroke = null;
    if (done && drawn && (radius() || drawn.length > 2)) state.draw([...drawn, map.onTissue(map.pixel(event))], radius());
    else if (done && state.tool === "choose" && dragged < 6 && event.button === 0) pick(map.pixel(event));
    map.redraw();
  };
  canvas.onpointerleave = () => ((cursor = null), map.redraw());
  canvas.onkeydown = (event) => {
    const centre = [canvas.width / 2, canvas.height / 2];
    const action = {
      ArrowLeft: () => map.move(60, 0), ArrowRight: () => map.move(-60, 0), ArrowUp: () => map.move(0, 60), ArrowDown: () => map.move(0, -60),
      "+": () => map.zoom(1.5), "=": () => map.zoom(1.5), "-": () => map.zoom(1 / 1.5), 0: () => map.reset(),
      Enter: () => pick(centre), Escape: () => ((stroke = null), state.changed({ chosen: null })),
    }[event.key];
    if (!action || event.ctrlKey || event.metaKey) return;
    event.preventDefault();
    action();
    requestAnimationFrame(() => onhover(map.spotAt(centre)));
  };
}

// Returns the bar of tools, and the handler of their keys.
export function toolBar(state, map, onhover) {
  listen(state, map, onhover);
  const take = (tool) => state.changed({ tool, chosen: tool === "choose" ? state.chosen : null });
  const tools = Object.entries(TOOLS).map(([tool, [text, key]]) => button(tool, text, () => take(tool), `Key: ${key.toUpperCase()}`));
  const size = make("input", { className: "size", type: "range", min: 0.5, max: 10, step: 0.5, value: state.brush });
  const learn = make("input", { className: "learn", type: "checkbox", onchange: () => state.setLearn(learn.checked) });
  const [undo, redo] = [button("undo", "Undo", () => state.travel("undo"), "Ctrl-Z"), button("redo", "Redo", () => state.travel("redo"), "Ctrl-Shift-Z")];
  size.oninput = () => (state.brush = Number(size.value));
  state.listeners.push(() => {
    for (const tool of tools) tool.ariaPressed = tool.className === state.tool;
    [undo.disabled, redo.disabled, learn.checked] = [!state.can("undo"), !state.can("redo"), state.learn];
    map.canvas.style.cursor = state.tool === "choose" ? "pointer" : "crosshair";
  });
  const learning = Object.assign(labelled(learn, "Learn"), { hidden: !state.send, title: "Spread the names after each stroke" });

  function onkeydown(event) {
    if (event.target.type === "text") return;
    const [key, held] = [event.key.toLowerCase(), event.ctrlKey || event.metaKey];
    const tool = Object.keys(TOOLS).find((name) => TOOLS[name][1] === key);
    if (held && (key === "z" || key === "y")) state.travel(key === "y" || event.shiftKey ? "redo" : "undo");
    else if (!held && tool && event.target.tagName !== "SELECT") take(tool);
    else return;
    event.preventDefault();
  }
  return [make("div", { className: "bar" }, ...tools, labelled("Size", size), undo, redo, learning), onkeydown];
}
