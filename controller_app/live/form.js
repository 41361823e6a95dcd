// The form for a new chain. What is deployed is the request that was last previewed.

import { ApiError, call } from "./api.js";
import { find, html, patch } from "./dom.js";

const options = (names) => names.map((name) => html("option", { value: name, "data-key": name }, name));

export class ChainForm {
  #form = find("#request");
  #types = [];
  #previewed = null;
  #edits = 0;

  // `onPlan` gets a dry run's row, or null once that is outdated. `onDeployed` gets the chain's
  // row and its plan.
  constructor(onPlan, onDeployed) {
    this.onPlan = onPlan;
    this.#form.addEventListener("input", () => this.#edited());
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
    const ends = [...new Set(network.hosts.map((host) => host.node))];
    this.#types = network.function_types;
    for (const select of [source, destination]) patch(select, options(ends));
    for (const select of find("#functions").querySelectorAll("select")) patch(select, options(this.#types));
    if (first && ends.length > 0) {
      destination.value = ends.at(-1);
      this.#addFunction();
    }
  }

  #addFunction() {
    const type = html("select", { "aria-label": "Type" }, options(this.#types));
    find("#functions").append(html("li", {}, html("div", {}, type,
      html("input", { type: "number", min: 0, step: "any", value: 1, required: true, "aria-label": "Cores" }),
      html("span", { class: "soft" }, "cores"),
      html("button", { type: "button", "aria-label": "Remove this function" }, "×"))));
    this.#edited();
    return type;
  }

  #edited() {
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
    const { chain, source, destination, bandwidth, bound, protocol, port, symmetric, more } = this.#form.elements;
    return {
      name: chain.value,
      source: source.value,
      destination: destination.value,
      bandwidth_mbps: bandwidth.valueAsNumber,
      max_latency_ms: bound.value ? bound.valueAsNumber : null,
      symmetric: symmetric.checked,
      match: { protocol: protocol.value || null, dst_port: port.value.trim() || null },
      functions: [...find("#functions").children].map((item) => ({
        type: find("select", item).value,
        cpu: find("input", item).valueAsNumber,
      })),
      ...moreKeys(more.value),
    };
  }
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
