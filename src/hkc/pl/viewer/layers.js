// What colours the spots, and the legend that says so. There is no DOM here.
import { unpack } from "./state.js";

const RAMP = [[68, 1, 84], [65, 68, 135], [42, 120, 142], [34, 168, 132], [122, 209, 81], [253, 231, 37]];
const MISSING = [222, 222, 222];

const toRgb = (hex) => [1, 3, 5].map((start) => parseInt(hex.slice(start, start + 2), 16));
const mixed = (a, b, share) => a.map((value, i) => Math.round(value + (b[i] - value) * share));
const packed = ([red, green, blue]) => ((255 << 24) | (blue << 16) | (green << 8) | red) >>> 0;
const pale = (rgb) => mixed(rgb, [255, 255, 255], 0.65);

function onRamp(share) {
  const place = Math.min(Math.floor(share * (RAMP.length - 1)), RAMP.length - 2);
  return mixed(RAMP[place], RAMP[place + 1], share * (RAMP.length - 1) - place);
}

// Code 0 is a missing value.
function ramp(title, codes, low, high, stride = 1, reversed = false) {
  const colours = Array.from({ length: 255 }, (_, i) => onRamp(reversed ? 1 - i / 254 : i / 254));
  const stops = colours.filter((_, i) => i % 23 === 0).map((rgb) => `rgb(${rgb})`);
  const describe = (spot) => ((code) => (code ? `${title} ${(low + ((code - 1) / 254) * (high - low)).toPrecision(2)}` : ""))(codes[(spot / stride) | 0]);
  return { palette: Uint32Array.from([MISSING, ...colours], packed), codes, stride, describe, legend: { title, stops, low, high } };
}

function regions(state, withNames) {
  const { leaves, shown, names, nodes } = state;
  const named = withNames ? state.listed.filter((entry) => entry.size) : [];
  const colours = Array(nodes[0].last + 2).fill(MISSING);
  // Beside names, the regions that have none yet step back.
  for (const node of state.regions()) colours.fill(named.length ? pale(toRgb(node.colour)) : toRgb(node.colour), node.first + 1, node.last + 2);
  const codes = named.length ? leaves.map((leaf, spot) => (shown[spot] ? colours.length + shown[spot] - 1 : leaf)) : leaves;
  const entries = named.length ? named.map(({ name, colour }) => [name, colour]) : state.regions().map(({ id, colour }) => [id, colour]);
  return { palette: Uint32Array.from([...colours, ...names.map(({ colour }) => toRgb(colour))], packed), codes, stride: 1, legend: { entries } };
}

export async function layerOf(state) {
  const { kind, title, key } = state.layer;
  if (kind === "unsure") return ramp("confidence", state.confidence ?? state.regionConfidence, 0, 1, 1, true);
  const found = state.values.get(key);
  if (!found) return regions(state, kind !== "regions");
  found.unpacked ??= await unpack(found.codes, found.categories ? Uint16Array : Uint8Array);
  if (!found.categories) return ramp(title, found.unpacked, found.low, found.high, found.stride);
  return {
    palette: Uint32Array.from([MISSING, ...found.colours.map(toRgb)], packed), codes: found.unpacked, stride: 1,
    describe: (spot) => found.categories[found.unpacked[spot] - 1] ?? "",
    legend: { title, entries: found.categories.map((name, i) => [name, found.colours[i]]) },
  };
}

// Which spots are outlined: `chosen[codes[spot]]`.
export function outlineOf(state) {
  const { chosen, subject } = state;
  if (chosen) return { codes: state.leaves, chosen: new Uint8Array(state.nodes[0].last + 2).fill(1, chosen.first + 1, chosen.last + 2) };
  return subject && { codes: state.shown, chosen: Uint8Array.from([{}, ...state.names], ({ name }) => name === state.name) };
}
