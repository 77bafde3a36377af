// What colours the spots, and the legend that says so. There is no DOM here.
import { unpack } from "./spots.js";

const RAMP = [[68, 1, 84], [65, 68, 135], [42, 120, 142], [34, 168, 132], [122, 209, 81], [253, 231, 37]];
const MISSING = [222, 222, 222];

const toRgb = (hex) => [1, 3, 5].map((start) => parseInt(hex.slice(start, start + 2), 16));
const mixed = (a, b, share) => a.map((value, i) => Math.round(value + (b[i] - value) * share));
const packed = ([red, green, blue]) => ((255 << 24) | (blue << 16) | (green << 8) | red) >>> 0;
const pale = (rgb) => mixed(rgb, [255, 255, 255], 0.65);

export const nameColours = ({ entries }) => Uint32Array.from(entries, (entry) => packed(entry?.colour ? toRgb(entry.colour) : MISSING));

function onRamp(share) {
  const place = Math.min(Math.floor(share * (RAMP.length - 1)), RAMP.length - 2);
  return mixed(RAMP[place], RAMP[place + 1], share * (RAMP.length - 1) - place);
}

// Code 0 is a missing value. Those to `top` run from `low` to `high`, as the colours do, and the rest on to `most`.
function ramp(title, codes, { low, high, most = high, top = 255, stride = 1, reversed = false }) {
  const colours = Array.from({ length: 255 }, (_, i) => onRamp(Math.abs(reversed - Math.min(i / (top - 1), 1))));
  const stops = Array.from({ length: 11 }, (_, i) => `rgb(${onRamp(Math.abs(reversed - i / 10))})`);
  const value = (code) => (code <= top ? low + ((code - 1) / (top - 1)) * (high - low) : high + ((code - top) / (255 - top)) * (most - high));
  const describe = (spot) => {
    const code = codes[(spot / stride) | 0];
    return code ? `${title} ${Number(value(code).toPrecision(2))}${stride > 1 ? " around here" : ""}` : "";
  };
  return { palette: Uint32Array.from([MISSING, ...colours], packed), codes, stride, describe, smooth: true, legend: { title, stops, low, high } };
}

export function regionsLayer(state, withNames) {
  const { spots: { leaves }, names, nodes } = state, { shown } = names;
  const named = withNames ? state.listed.filter((entry) => entry.own) : [];
  const colours = Array(nodes[0].last + 2).fill(MISSING);
  // Beside names, the regions that have none yet step back.
  for (const node of state.regions()) colours.fill(named.length ? pale(toRgb(node.colour)) : toRgb(node.colour), node.first + 1, node.last + 2);
  const codes = named.length ? leaves.map((leaf, spot) => (shown[spot] ? colours.length + shown[spot] : leaf)) : leaves;
  const entries = (named.length ? named : state.regions()).map(({ name, title, colour }) => [name ?? title, colour]);
  return { palette: Uint32Array.from([...colours.map(packed), ...nameColours(names)]), codes, stride: 1, legend: { entries, listed: true } };
}

export async function layerOf(state) {
  const { kind, title, key } = state.layer;
  if (kind === "unsure") return ramp("confidence", state.names.confidence ?? state.spots.confidence, { low: 0, high: 1, reversed: true });
  const found = state.values.get(key);
  if (!found) return regionsLayer(state, kind !== "regions");
  found.unpacked ??= await unpack(found.codes, found.categories ? Uint16Array : Uint8Array);
  if (!found.categories) return ramp(title, found.unpacked, found);
  return {
    palette: Uint32Array.from([MISSING, ...found.colours.map(toRgb)], packed), codes: found.unpacked, stride: 1,
    describe: (spot) => found.categories[found.unpacked[spot] - 1] ?? "",
    legend: { title, entries: found.categories.map((name, i) => [name, found.colours[i]]) },
  };
}
