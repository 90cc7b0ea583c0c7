import { byId, html, show } from "./dom.js";
import * as panels from "./panels.js";
import * as pictures from "./pictures.js";

const REFRESH_MS = 2000;
const PATIENCE_MS = 30000;
const TOKEN_KEY = "geolayer-token";

class Refused extends Error {}

async function ask(path) {
  const token = sessionStorage.getItem(TOKEN_KEY);
  const headers = token ? { Authorization: `Bearer ${encodeURI(token)}` } : {};
  const response = await fetch(path, { headers, signal: AbortSignal.timeout(PATIENCE_MS) });
  const body = await response.json();
  if (!response.ok) throw new (response.status === 401 ? Refused : Error)(body.error);
  return body;
}

function notify(text) {
  show("notice", text);
  byId("notice").hidden = !text;
}

function setSignedIn(signedIn) {
  document.querySelector("main").hidden = !signedIn;
  byId("sign-in").hidden = signedIn;
}

function draw(page) {
  for (const part of [panels.showChips, panels.showFigures, panels.showDcs, panels.showBill, panels.showPlans]) part(page);
  for (const part of [pictures.drawNetwork, pictures.drawLayers, pictures.drawTimeline]) part(page);
  notify(page.rollout && `Epoch ${page.epoch}: ${page.rollout}.`);
  setSignedIn(true);
}

function askForToken() {
  if (sessionStorage.getItem(TOKEN_KEY)) show("sign-in-error", "The cluster does not know that token.");
  sessionStorage.removeItem(TOKEN_KEY);
  show("chips");
  notify("");
  setSignedIn(false);
}

async function refresh() {
  await ask("api/page").then(draw, (error) => {
    if (error instanceof Refused) askForToken();
    else notify("The coordinator does not answer, so these figures are old. Queries and writes go on without it.");
  });
}

async function keepRefreshing() {
  try {
    if (byId("sign-in").hidden && !document.hidden) await refresh();
  } finally {
    setTimeout(keepRefreshing, REFRESH_MS);
  }
}

byId("sign-in").addEventListener("submit", (event) => {
  event.preventDefault();
  sessionStorage.setItem(TOKEN_KEY, byId("token").value.trim());
  event.target.reset();
  show("sign-in-error");
  refresh();
});

byId("find").addEventListener("submit", (event) => {
  event.preventDefault();
  const fields = ["label", "key", "value"].map((name) => [name, byId(name).value]);
  ask(`api/vertex?${new URLSearchParams(fields)}`).then(
    ({ vertices }) => panels.showWhereabouts(vertices),
    (error) => show("whereabouts", html("p", { class: "error" }, error.message)),
  );
});

keepRefreshing();
