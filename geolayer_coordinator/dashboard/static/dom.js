// Builds elements. Strings only ever become text nodes, so users' text stays text.

function fill(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  element.append(...children.flat(2).filter((child) => child != null));
  return element;
}

export const html = (tag, attributes = {}, ...children) =>
  fill(document.createElement(tag), attributes, children);

export const svg = (tag, attributes = {}, ...children) =>
  fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

export const byId = (id) => document.getElementById(id);

// Leaves what has not changed alone, so that a refresh keeps selections and tooltips.
export function show(id, ...children) {
  const place = byId(id);
  const next = fill(place.cloneNode(false), {}, children);
  if (!place.isEqualNode(next)) place.replaceChildren(...next.childNodes);
}

export const empty = (text) => html("p", { class: "empty" }, text);

// A column whose title starts with ">" holds numbers.
export function table(titles, rows) {
  const alignment = (column) => (titles[column].startsWith(">") ? { class: "number" } : {});
  const head = titles.map((title, column) => html("th", alignment(column), title.replace(/^>/, "")));
  const body = rows.map((cells) => html("tr", {}, cells.map((cell, column) => html("td", alignment(column), cell))));
  return html("table", {}, html("thead", {}, html("tr", {}, head)), html("tbody", {}, body));
}

export function bar(kind, share) {
  const element = html("span", { class: `bar ${kind}` });
  element.style.width = `${100 * share}%`;
  return element;
}

export const legend = (entries) =>
  html("ul", { class: "legend" }, entries.map(([kind, text]) => html("li", {}, html("i", { class: kind }), text)));
