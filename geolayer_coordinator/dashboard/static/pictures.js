// The three drawings: the network, the layered graph and the latency over time.

import { empty, legend, show, svg } from "./dom.js";
import * as format from "./format.js";

const WIDTH = 420;
const HEIGHT = 290;
const LAYER_COLOURS = 5;

const canvas = (label, ...children) =>
  svg("svg", { viewBox: `0 0 ${WIDTH} ${HEIGHT}`, role: "img", "aria-label": label }, ...children);
const text = (x, y, anchor, content, attributes = {}) =>
  svg("text", { x, y, "text-anchor": anchor, ...attributes }, content);
const layerClass = (level) => `layer-${Math.min(level, LAYER_COLOURS)}`;

function layerRange(layer) {
  if (layer.to_ms == null) return layer.from_ms ? `${layer.from_ms} ms and over` : "any round trip";
  return layer.from_ms ? `${layer.from_ms}–${layer.to_ms} ms` : `under ${layer.to_ms} ms`;
}

// An order of the DCs in which every group of every layer is contiguous.
function dcOrder(layers) {
  const within = (dcs, level) =>
    level < 0
      ? dcs
      : layers[level].groups.filter((group) => dcs.includes(group[0])).flatMap((group) => within(group, level - 1));
  return within(layers[0].groups.flat(), layers.length - 1);
}

function dcDot(page, dc, x, y, radius) {
  const isUp = page.nodes[page.dcs[dc]];
  const title = svg("title", {}, `${page.dcs[dc]} is ${isUp ? "up" : "down"}`);
  return svg("circle", { cx: x, cy: y, r: radius, class: isUp ? "dc" : "dc down" }, title);
}

export function drawNetwork(page) {
  const order = dcOrder(page.layers);
  const [centreX, centreY, radius] = [WIDTH / 2, HEIGHT / 2, 122];
  const angle = (dc) => (2 * Math.PI * (order.indexOf(dc) + 0.5)) / order.length - Math.PI / 2;
  const at = (dc, reach) => [centreX + reach * Math.cos(angle(dc)), centreY + reach * Math.sin(angle(dc))];
  const levelOf = (link) => page.layers.findIndex((layer) => layer.to_ms == null || link.rtt_ms < layer.to_ms);

  const slowestFirst = [...page.links].sort((a, b) => b.rtt_ms - a.rtt_ms);
  const links = slowestFirst.map((link) => {
    const [from, to] = link.between.map((name) => at(page.dcs.indexOf(name), radius));
    const bend = [centreX, centreY].map((centre, axis) => 0.3 * (from[axis] + to[axis]) + 0.4 * centre);
    const isDown = link.between.some((name) => !page.nodes[name]);
    const kind = `link ${layerClass(levelOf(link))}${isDown ? " down" : ""}`;
    const title = `${link.between.join(" – ")}: ${link.rtt_ms} ms, ${link.mbps} Mbit/s`;
    return svg("path", { d: `M${from} Q${bend} ${to}`, class: kind }, svg("title", {}, title));
  });
  const dcs = order.map((dc) => {
    const [x, y] = at(dc, radius + 15);
    const name = text(x, y + 4, x < centreX ? "end" : "start", format.shortened(page.dcs[dc], 12), { class: "name" });
    return [dcDot(page, dc, ...at(dc, radius), Math.min(8, 120 / order.length)), name];
  });
  const levels = [...new Set(slowestFirst.map(levelOf))].reverse();
  const key = legend(levels.map((level) => [layerClass(level), layerRange(page.layers[level])]));
  show("network", canvas("The DCs and their links", links, dcs), key);
}

export function drawLayers(page) {
  const order = dcOrder(page.layers);
  const [left, bottom] = [92, HEIGHT - 56];
  const [column, row] = [(WIDTH - left) / order.length, Math.min(80, (bottom - 18) / (page.layers.length - 1))];
  const x = (dc) => left + column * (order.indexOf(dc) + 0.5);
  const y = (level) => bottom - row * level;
  const ends = (group) => [Math.min(...group.map(x)), Math.max(...group.map(x))];
  const middle = (group) => (ends(group)[0] + ends(group)[1]) / 2;

  const stems = page.layers.slice(0, -1).flatMap((layer, level) =>
    layer.groups.map((group) => svg("path", { d: `M${middle(group)},${y(level)} V${y(level + 1)}`, class: "stem" })),
  );
  const bands = page.layers.slice(1).flatMap((layer, below) =>
    layer.groups.map((group) => {
      const [from, to] = ends(group);
      const isNew = !page.layers[below].groups.some((other) => other.length === group.length && other[0] === group[0]);
      const [level, half] = [below + 1, Math.min(11, column / 2 - 1, row / 2 - 1)];
      const shape = { x: from - half, y: y(level) - half, width: to - from + 2 * half, height: 2 * half, rx: half };
      const title = svg("title", {}, group.map((dc) => page.dcs[dc]).join(", "));
      const members = group.map((dc) => svg("circle", { cx: x(dc), cy: y(level), r: half / 3.6, class: "member" }));
      return svg("g", { class: `group ${layerClass(level)}${isNew ? "" : " carried"}` }, title, svg("rect", shape), members);
    }),
  );
  const captions = page.layers.map((layer, level) => [
    text(0, y(level) - 2, "start", `Layer ${level}`, { class: "name" }),
    text(0, y(level) + 12, "start", level ? layerRange(layer) : "each DC alone"),
  ]);
  const dcs = order.map((dc) => {
    const slant = { transform: `rotate(-38 ${x(dc) + 6} ${bottom + 18})`, class: "name" };
    const name = text(x(dc) + 6, bottom + 18, "end", format.shortened(page.dcs[dc], 11), slant);
    return [dcDot(page, dc, x(dc), bottom, Math.min(7, column / 2.5)), name];
  });
  const picture = canvas("The layered graph", stems, bands, captions, dcs);
  show("layers", picture, legend([["solid", "bridge subgraph"], ["pale", "carried up unchanged"]]));
}

export function drawTimeline(page) {
  const points = page.timeline;
  if (!points.length) return show("timeline", empty("No reads yet."));
  const [left, top, right, bottom] = [46, 22, WIDTH - 6, HEIGHT - 8];
  const [firstS, lastS] = [points[0][0], points.at(-1)[0] + page.bucket_s];
  const step = roundStep(Math.max(...points.map(([, meanMs]) => meanMs)) / 4);
  const x = (unixS) => left + ((right - left) * (unixS - firstS)) / (lastS - firstS);
  const y = (meanMs) => bottom - ((bottom - top) * meanMs) / (4 * step);

  const grid = [0, 1, 2, 3, 4].map((line) => [
    svg("path", { d: `M${left},${y(line * step)} H${right}`, class: "grid" }),
    text(left - 6, y(line * step) + 4, "end", format.ms(line * step)),
  ]);
  const columns = points.map(([unixS, meanMs]) => {
    const width = 0.84 * (x(unixS + page.bucket_s) - x(unixS));
    const shape = { x: x(unixS), y: y(meanMs), width, height: bottom - y(meanMs), rx: Math.min(2, width / 3) };
    return svg("rect", { ...shape, class: "column" }, svg("title", {}, `${format.clock(unixS)}: ${format.ms(meanMs)}`));
  });
  const marks = page.plans
    .filter((plan) => firstS <= plan.unix_s && plan.unix_s <= lastS)
    .map((plan) => [
      svg("path", { d: `M${x(plan.unix_s)},${top - 6} V${bottom}`, class: "mark" }),
      text(x(plan.unix_s), top - 11, "middle", `#${plan.epoch}`, { class: "name" }),
    ]);
  const span = legend([["layer-2", `${format.clock(firstS)} to ${format.clock(lastS)}, every ${page.bucket_s} s`]]);
  show("timeline", canvas("Mean read latency over time", grid, columns, marks), span);
}

function roundStep(least) {
  const power = 10 ** Math.floor(Math.log10(Math.max(least, 0.1)));
  return power * [1, 1.5, 2, 2.5, 3, 4, 5, 6, 8, 10].find((factor) => factor * power >= least);
}
