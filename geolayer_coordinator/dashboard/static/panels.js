// The figures and tables.

import { bar, empty, html, legend, show, table } from "./dom.js";
import * as format from "./format.js";

const COST_TERMS = ["storage", "read", "write", "association"];
const SHAPING = { netem: "links shaped by netem", relay: "links shaped by the relay", off: "links not emulated" };

const nodesUp = (page) => Object.values(page.nodes).filter(Boolean);
const greatest = (values) => (values.length ? Math.max(...values) : null);
const lagsMs = (node) => Object.values(node?.lag_ms_by_dc ?? {});
const period = (days) => (days === 30 ? "a month" : `${days} days`);

export function showChips(page) {
  const up = nodesUp(page);
  const chip = (text, kind = "") => html("span", { class: `chip ${kind}` }, text);
  show(
    "chips",
    chip(`${up.length} of ${page.dcs.length} DCs up`, up.length === page.dcs.length ? "good" : "bad"),
    chip(page.epoch ? `epoch ${page.epoch} · ${page.choice.strategy}` : "no plan yet"),
    chip(`${page.routing} routing`),
    [...new Set(up.map((node) => node.wan))].map((wan) => chip(SHAPING[wan] ?? wan)),
  );
}

export function showFigures(page) {
  const { traffic, assessment } = page;
  const figure = (title, value, note) =>
    html("div", { class: "card figure" }, html("h2", {}, title), html("strong", {}, value), html("p", {}, note));
  const stored = assessment && Object.values(assessment.placement.bytes_by_dc).reduce((a, b) => a + b);
  const billNote = assessment && `for ${period(assessment.window_days)}; full ${format.dollars(assessment.full.total_usd)}`;
  show(
    "figures",
    figure("Read latency", format.ms(traffic.read_mean_ms), `mean; p99 ${format.ms(traffic.read_p99_ms)}`),
    figure("Local reads", format.percent(traffic.local_share), `of ${format.decimal(traffic.reads_per_s)} a second`),
    figure("SLOs met", format.percent(traffic.slo_met), "of reads that have one"),
    figure("Copies", format.copies(assessment?.placement.copies_by_bytes), assessment ? `${format.bytes(stored)} in all` : "not planned yet"),
    figure("Bill", format.dollars(assessment?.placement.total_usd), billNote ?? "not planned yet"),
    figure("Replication lag", format.ms(greatest(nodesUp(page).flatMap(lagsMs))), "of the copy furthest behind"),
  );
}

export function showDcs(page) {
  const slowestMs = Math.max(1, ...Object.values(page.traffic_by_dc).map((traffic) => traffic.read_mean_ms ?? 0));
  const rows = page.dcs.map((dc) => {
    const [node, traffic] = [page.nodes[dc], page.traffic_by_dc[dc]];
    return [
      html("span", { class: node ? "state up" : "state down" }, dc),
      html("span", { class: "track" }, bar("layer-2", (traffic.read_mean_ms ?? 0) / slowestMs)),
      format.ms(traffic.read_mean_ms),
      format.ms(traffic.read_p99_ms),
      format.percent(traffic.local_share),
      format.percent(traffic.slo_met),
      format.count(node && (node.vertices_by_label[""] ?? 0)),
      format.bytes(page.assessment?.placement.bytes_by_dc[dc]),
      format.ms(greatest(lagsMs(node))),
      node ? String(node.active_epoch) : "down",
    ];
  });
  const titles = ["DC", "Read latency", ">Mean", ">p99", ">Local", ">SLOs met", ">Vertices", ">Stores", ">Lag", ">Epoch"];
  show("dcs-hint", `Latency over the last ${page.traffic_window_s} s. Vertices are those homed there; bytes are as last assessed.`);
  show("dcs", table(titles, rows));
  const labels = new Set(nodesUp(page).flatMap((node) => Object.keys(node.vertices_by_label)));
  show("labels", [...labels].filter(Boolean).sort().map((label) => html("option", { value: label })));
}

export function showBill({ assessment }) {
  if (!assessment) return show("bill", empty("It appears at the first rebalance or tuning check."));
  show("bill-hint", `For ${period(assessment.window_days)}, modelled from the log at ${format.moment(assessment.unix_s)}.`);
  const bills = [["This placement", assessment.placement], ["No copies", assessment.home], ["Copies everywhere", assessment.full]];
  const dearestUsd = Math.max(...bills.map(([, bill]) => bill.total_usd)) || 1;
  const rows = bills.map(([name, bill]) => {
    const parts = COST_TERMS.map((term) => bar(term, bill[`${term}_usd`] / dearestUsd));
    const note = `${format.ms(bill.mean_ms)} of WAN time a read, ${format.copies(bill.copies_by_bytes)} copies`;
    const head = html("p", {}, html("b", {}, name), html("b", {}, format.dollars(bill.total_usd)));
    return html("div", { class: "bill" }, head, html("span", { class: "track" }, parts), html("small", {}, note));
  });
  const terms = COST_TERMS.map((term) => [term, `${term} ${format.dollars(assessment.placement[`${term}_usd`])}`]);
  show("bill", rows, legend(terms));
}

export function showPlans(page) {
  const everyS = page.configuration.tune_every_s;
  const log = `${format.count(page.log.reads + page.log.writes)} requests logged${page.configuration.collecting ? "" : " (paused)"}.`;
  show("tuner", everyS ? `${log} Tuned every ${everyS} s: ${page.tuner}.` : `${log} Tuning is off.`);
  const rows = [...page.plans].reverse().map(({ epoch, unix_s, strategy, cause, reason, moves, assessment }) => [
    html("b", {}, `#${epoch}`),
    format.moment(unix_s),
    strategy,
    html("span", { class: "prose" }, cause === "rebalance" ? cause : `${cause}: ${reason}`),
    assessment ? `+${format.count(moves.copies_added)} −${format.count(moves.copies_dropped)}` : "–",
    format.ms(assessment?.placement.mean_ms),
    format.dollars(assessment?.placement.total_usd),
  ]);
  const titles = ["Epoch", "Time", "Strategy", "Cause", ">Copies", ">WAN time", ">Bill"];
  show("plans", rows.length ? table(titles, rows) : empty("No plan yet: every item is only at its home."));
}

export function showWhereabouts(vertices) {
  if (!vertices.length) return show("whereabouts", empty("There is no such vertex."));
  // Always replaced, since equal-looking buttons may carry other reasons.
  show("whereabouts");
  show("whereabouts", vertices.map(vertexPanel));
}

function vertexPanel(vertex) {
  const why = html("p", { class: "why" });
  const explain = (item, place) => why.replaceChildren(html("b", {}, `${item.name}, ${place.dc}: `), place.why);
  const cell = (item, place) => {
    const label = `${item.name} in ${place.dc}: ${place.standing}`;
    const button = html("button", { class: `place ${place.standing}`, "aria-label": label, title: place.why },
      place.reads ? format.count(Math.max(1, place.reads)) : "");
    button.addEventListener("click", () => explain(item, place));
    return button;
  };
  const [record] = vertex.items;
  explain(record, record.places.find((place) => ["copy", "forbidden"].includes(place.standing)) ?? record.places[0]);
  const titles = ["Item", ...record.places.map((place) => place.dc), ">Writes"];
  const rows = vertex.items.map((item) => [item.name, ...item.places.map((place) => cell(item, place)), format.count(item.writes)]);
  const name = [html("b", {}, vertex.labels.map((label) => `:${label}`).join("") || "Vertex"), ` ${vertex.id}, homed in ${vertex.home}`];
  const key = legend([["home", "home"], ["copy", "copy"], ["absent", "no copy"], ["forbidden", "forbidden"], ["none", "Numbers are recent reads."]]);
  return html("div", { class: "vertex" }, html("p", {}, name), table(titles, rows), why, key);
}
