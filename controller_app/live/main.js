// Keeps looking at the controller, shows what it saw, and passes the user's actions on.

import { ApiError, call, chainPath, hasToken, setToken, takeTokenFromAddress } from "./api.js";
import { describeChain } from "./chain.js";
import { announce, changes } from "./changes.js";
import { find, patch } from "./dom.js";
import { counted, sameRoute } from "./facts.js";
import { ChainForm } from "./form.js";
import { listChains, listLinks, listNodes, listWarnings } from "./lists.js";
import { NetworkMap } from "./map.js";
import { currentPanel, showPanel, wireTabs } from "./tabs.js";

const REST_MS = 500;
// Reading a function's counters starts a process on its server.
const COUNTERS_REST_MS = 2000;
// A slow answer earns a longer rest, so that a page leaves a busy controller most of its time.
const REST_PER_ANSWER = 4;
const MOST_REST_MS = 10000;

let seen = null; // `layout`, `network`, and `chains` by name
let chosen = null; // a chain's name
let counters = null; // the chosen chain's row, as it was last read with its counters
let plan = null;
let marked = null; // the key of a link or a node
const formerRoutes = new Map();

const map = new NetworkMap((panel, key) => {
  marked = key;
  find(`#${panel} [type=search]`).value = "";
  if (panel === "links") find("#on-route").checked = false;
  showPanel(panel);
  render();
  const row = find(`#${panel} .marked`);
  row.scrollIntoView({ block: "center" });
  find("button", row)?.focus();
});

const form = new ChainForm(
  (row) => {
    plan = row;
    render();
    if (row) find("#plan").scrollIntoView({ block: "nearest" });
  },
  async (row, planned) => {
    if (!sameRoute(row, planned)) announce(`${row.name} got another route than its preview had`);
    await lookNow();
    find("#chains [type=search]").value = "";
    showPanel("chains");
    choose(row.name);
    find("#chain-list :checked")?.focus();
  },
);

function render() {
  if (!seen) return;
  const { layout, network, chains } = seen;
  const rows = [...chains.values()];
  const [panel, row] = [currentPanel(), chains.get(chosen) ?? null];
  const former = formerRoutes.get(chosen) ?? null;
  const planning = panel === "new";
  map.show({ layout, network, marked, route: planning ? plan : row, former: planning ? null : former });
  patch(find("#summary"), [summary(network, rows)]);
  listWarnings(network);
  find("#key-unprotected").hidden = network.unprotected.length === 0;
  patch(find("#map-note"), [
    !layout.on_coordinates && "Not every node has coordinates, so the layout is schematic.",
    layout.moved.length > 0 && `Drawn nearer than it is: ${layout.moved.slice(0, 5).join(", ")}${layout.moved.length > 5 ? ", …" : "."}`,
  ]);
  if (panel === "chains") {
    listChains(rows, chosen);
    find("#detail").hidden = !row;
    patch(find("#detail [data-chain]"), row ? describeChain(withCounters(row)) : []);
  } else if (planning) {
    form.offer(network);
    patch(find("#plan"), plan ? describeChain(plan) : []);
  } else if (panel === "links") listLinks(network, row, former, marked);
  else listNodes(network, marked);
}

function summary(network, rows) {
  const part = (items, ...nouns) => {
    const others = ["down", "pending"]
      .map((state) => [items.filter((item) => item.state === state).length, state])
      .filter(([count]) => count > 0);
    return counted(items.length, ...nouns) + others.map((each) => `, ${each.join(" ")}`).join("");
  };
  const also = (count, words) => (count > 0 ? `, ${count} ${words}` : "");
  return [
    part(network.nodes, "switch", "switches"),
    part(network.links, "link") + also(network.unprotected.length, "unprotected"),
    part(rows, "chain") + also(rows.filter((row) => row.warnings.length > 0).length, "with warnings"),
    network.repairing && "repairing",
  ].filter(Boolean).join(" · ");
}

function withCounters(row) {
  if (counters?.name !== row.name) return row;
  const read = new Map(counters.instances.map((each) => [each.id, each.counters]));
  const instances = row.instances.map((each) => ({ ...each, counters: read.get(each.id) }));
  return { ...row, instances, traffic: counters.traffic };
}

function choose(name) {
  chosen = name;
  render();
  readCountersNow();
}

async function look() {
  try {
    const [network, listed] = await Promise.all([call("GET", "network"), call("GET", "chains")]);
    const drawn = new Set(seen?.layout.nodes.map((node) => node.name));
    // The controller may have been restarted with another file.
    const known = !find("main").matches(".stale") && network.nodes.every(({ name }) => drawn.has(name));
    const layout = known ? seen.layout : await call("GET", "layout");
    remember({ layout, network, chains: new Map(listed.chains.map((row) => [row.name, row])) });
    showConnection(null);
    render();
  } catch (error) {
    if (!(error instanceof ApiError)) throw error;
    showConnection(error);
  }
}

function remember(now) {
  if (seen) announce(...changes(seen, now));
  for (const [name, was] of seen?.chains ?? []) {
    if (!now.chains.has(name)) formerRoutes.delete(name);
    else if (!sameRoute(was, now.chains.get(name))) formerRoutes.set(name, was);
  }
  seen = now;
}

function showConnection(error) {
  const locked = error?.problem.status === 401;
  const newlyLocked = locked && find("#login").hidden;
  find("#login").hidden = !locked;
  find("main").hidden = locked || !seen;
  find("main").classList.toggle("stale", Boolean(error));
  const text = locked ? hasToken() && "The token was not accepted" : error && `Not up to date: ${error.message}`;
  patch(find("#trouble"), [text]);
  if (locked) patch(find("#summary"), []);
  if (newlyLocked) find("#login input").focus();
}

async function readCounters() {
  if (!seen?.chains.has(chosen) || currentPanel() !== "chains" || find("main").hidden) return;
  counters = await call("GET", chainPath(chosen)).catch(() => null);
  render();
}

// Repeats `task` while the tab is in view. The result runs it at once, after any run under way.
function keepDoing(task, restMs) {
  let [timer, running, waiting] = [0, Promise.resolve(), null];
  async function run() {
    waiting = null;
    clearTimeout(timer);
    const started = performance.now();
    if (!document.hidden) await task().catch(reportError);
    const earned = Math.min(REST_PER_ANSWER * (performance.now() - started), MOST_REST_MS);
    timer = setTimeout(now, Math.max(restMs, earned));
  }
  function now() {
    waiting ??= running = running.then(run);
    return waiting;
  }
  document.addEventListener("visibilitychange", now);
  now();
  return now;
}

async function act(failure, ...request) {
  try {
    await call(...request);
  } catch (error) {
    announce(`${failure}: ${error.message}`);
  }
  await lookNow();
}

wireTabs(render);
find("aside").addEventListener("input", ({ target }) => {
  if (target.name === "chosen") choose(target.value);
  else if (!target.form) render();
});
find("#links").addEventListener("click", ({ target }) => {
  const row = target.closest("tbody tr");
  if (!row) return;
  marked = row.dataset.key;
  render();
  if (!target.matches("button")) return;
  const [a, b] = JSON.parse(marked);
  act("The link is as it was", "PUT", "testbed/link", { a, b, up: target.dataset.up === "true" });
});
find("#nodes").addEventListener("click", ({ target }) => {
  marked = target.closest("tbody tr")?.dataset.key ?? marked;
  render();
});
find("#delete").addEventListener("click", () => {
  const fate = seen.network.unchained === "drop" ? "is then dropped" : "then goes by plain forwarding";
  find("#question").textContent = `Delete ${chosen}, with its functions? Its traffic ${fate}.`;
  find("#confirm").returnValue = "";
  find("#confirm").dataset.chain = chosen; // another may be chosen before the answer
  find("#confirm").showModal();
});
find("#confirm").addEventListener("close", ({ target }) => {
  if (target.returnValue !== "delete") return;
  find("#tab-chains").focus();
  act(`${target.dataset.chain} was not deleted`, "DELETE", chainPath(target.dataset.chain));
});
find("#login").addEventListener("submit", async (event) => {
  event.preventDefault();
  setToken(event.target.elements.token.value.trim());
  await lookNow();
  if (find("#login").hidden) find("[role=tab][aria-selected=true]").focus();
});
addEventListener("hashchange", () => {
  takeTokenFromAddress();
  lookNow();
});

takeTokenFromAddress();
const lookNow = keepDoing(look, REST_MS);
const readCountersNow = keepDoing(readCounters, COUNTERS_REST_MS);
