// The form for a new chain. What is deployed is the request that was last previewed.

import { ApiError, call } from "./api.js";
import { find, html, patch } from "./dom.js";

const options = (names) => names.map((name) => html("option", { value: name, "data-key": name }, name));
const group = (label, names) => html("optgroup", { label, "data-key": label }, options(names));
const EVERY_HOST = "*";
const BALANCER = "load-balancer";

export class ChainForm {
  #form = find("#request");
  #ends = { nodes: [], hosts: [] };
  #types = [];
  #previewed = null;
  #edits = 0;

  // `onPlan` gets a dry run's row, or null once that is outdated. `onDeployed` gets the chain's
  // row and its plan.
  constructor(onPlan, onDeployed) {
    this.onPlan = onPlan;
    this.#form.addEventListener("input", () => this.#edited());
    find("#add-source").addEventListener("click", () => this.#addSource().focus());
    find("#sources").addEventListener("click", ({ target }) => {
      if (!target.matches("button")) return;
      target.parentElement.remove();
      find("#add-source").focus();
      this.#edited();
    });
    this.#form.addEventListener("submit", (event) => {
      event.preventDefault();
      this.#attempt(() => this.#preview());
    });
    find("#deploy").addEventListener("click", () => this.#attempt(async () => {
      const { request, plan } = this.#previewed;
      const row = await call("POST", "chains", request);
      this.#form.elements.chain.value = "";
      this.#edited();
      onDeployed(row, plan);
    }));
    find("#add-function").addEventListener("click", () => this.#addFunction().focus());
    find("#functions").addEventListener("click", ({ target }) => {
      if (!target.matches("button")) return;
      target.closest("li").remove();
      find("#add-function").focus();
      this.#edited();
    });
  }

  offer(network) {
    const { source, destination } = this.#form.elements;
    const first = source.length === 0;
    const nodes = [...new Set(network.hosts.map((host) => host.node))];
    const taken = new Set([...network.nodes, ...network.appliances].map(({ name }) => name));
    // A name is a node's before it is a host's.
    this.#ends = { nodes, hosts: network.hosts.map(({ name }) => name).filter((name) => !taken.has(name)) };
    this.#types = network.function_types;
    const everyHost = html("option", { value: EVERY_HOST, "data-key": EVERY_HOST }, "* (every other host)");
    patch(source, [...this.#endOptions(), everyHost]);
    for (const select of [destination, ...find("#sources").querySelectorAll("select")]) patch(select, this.#endOptions());
    for (const select of find("#functions").querySelectorAll("select")) patch(select, options(this.#types));
    if (first && nodes.length > 0) {
      [source.value, destination.value] = [nodes[0], nodes.at(-1)];
      this.#addFunction();
    }
  }

  #endOptions() {
    return [group("Nodes, with all their hosts", this.#ends.nodes), group("Hosts", this.#ends.hosts)];
  }

  #sources() {
    const more = [...find("#sources").querySelectorAll("select")];
    return [this.#form.elements.source, ...more].map((select) => select.value);
  }

  #addSource() {
    const listed = [...this.#sources(), this.#form.elements.destination.value];
    const select = html("select", { "aria-label": "Another source" }, this.#endOptions());
    const kind = this.#ends.hosts.includes(listed[0]) ? this.#ends.hosts : this.#ends.nodes;
    select.value = kind.find((name) => !listed.includes(name)) ?? select.value;
    find("#sources").append(html("div", {}, select,
      html("button", { type: "button", "aria-label": "Remove this source" }, "×")));
    this.#edited();
    return select;
  }

  #addFunction() {
    const type = html("select", { "aria-label": "Type" }, options(this.#types));
    find("#functions").append(html("li", {}, html("div", {}, type,
      html("input", { type: "number", min: 0, step: "any", value: 1, required: true, "aria-label": "Cores" }),
      html("span", { class: "soft" }, "cores"),
      html("button", { type: "button", "aria-label": "Remove this function" }, "×")),
    html("div", { class: "balancing" },
      html("input", { class: "virtual", "aria-label": "Virtual address", placeholder: "Virtual address" }),
      html("input", { class: "backends", "aria-label": "Back ends", placeholder: "Back ends: all, or h3, h4" }))));
    this.#edited();
    return type;
  }

  #edited() {
    const fromAll = this.#form.elements.source.value === EVERY_HOST;
    find("#sources").parentElement.hidden = fromAll;
    for (const item of find("#functions").children) {
      find(".balancing", item).hidden = find("select", item).value !== BALANCER;
    }
    this.#edits += 1;
    this.#setPreviewed(null);
    find("#refusal").textContent = "";
  }

  #setPreviewed(previewed) {
    const changed = previewed !== this.#previewed;
    this.#previewed = previewed;
    if (!previewed && document.activeElement === find("#deploy")) find("#preview").focus();
    find("#deploy").disabled = !previewed;
    if (changed) this.onPlan(previewed?.plan ?? null);
  }

  // An answer to a form that has been edited since is of no use, so it is asked for again.
  async #preview() {
    const [request, edits] = [this.#request(), this.#edits];
    const answer = call("POST", "chains?dry_run=true", request);
    await Promise.allSettled([answer]);
    if (edits === this.#edits) this.#setPreviewed({ request, plan: await answer });
    else if (this.#form.checkValidity()) await this.#preview();
  }

  async #attempt(action) {
    if (this.#form.ariaBusy === "true") return;
    this.#form.ariaBusy = "true";
    find("#refusal").textContent = "";
    try {
      await action();
    } catch (error) {
      if (!(error instanceof ApiError)) throw error;
      const { constraint } = error.problem;
      this.#setPreviewed(null);
      find("#refusal").textContent = constraint ? `Refused — ${error.message}` : error.message;
    } finally {
      this.#form.ariaBusy = "false";
    }
  }

  #request() {
    const sources = this.#sources();
    const { chain, destination, bandwidth, bound, protocol, port, symmetric, more } = this.#form.elements;
    return {
      name: chain.value,
      source: sources.length === 1 || sources[0] === EVERY_HOST ? sources[0] : sources,
      destination: destination.value,
      bandwidth_mbps: bandwidth.valueAsNumber,
      max_latency_ms: bound.value ? bound.valueAsNumber : null,
      symmetric: symmetric.checked,
      match: { protocol: protocol.value || null, dst_port: port.value.trim() || null },
      functions: [...find("#functions").children].map((item) => ({
        type: find("select", item).value,
        cpu: find("input", item).valueAsNumber,
        config: find("select", item).value === BALANCER ? balancerConfig(item) : {},
      })),
      ...moreKeys(more.value),
    };
  }
}

function balancerConfig(item) {
  const address = find(".virtual", item).value.trim();
  const backends = find(".backends", item).value.split(",").map((name) => name.trim()).filter(Boolean);
  return { ...(address && { virtual_address: address }), ...(backends.length > 0 && { backends }) };
}

function moreKeys(text) {
  let keys;
  try {
    keys = JSON.parse(text.trim() || "{}");
  } catch (error) {
    throw new ApiError({ detail: `More keys: ${error.message}` });
  }
  if (keys === null || typeof keys !== "object" || Array.isArray(keys)) {
    throw new ApiError({ detail: 'More keys: should be a JSON object, such as {"priority": 1}' });
  }
  return keys;
}
