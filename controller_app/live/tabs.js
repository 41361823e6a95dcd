// The panels' tabs, with the arrow keys that ARIA's pattern gives them.

import { find } from "./dom.js";

const tabs = [...document.querySelectorAll("[role=tab]")];
const panelOf = (tab) => tab.getAttribute("aria-controls");

export const currentPanel = () => panelOf(tabs.find((tab) => tab.ariaSelected === "true"));

export function showPanel(name) {
  for (const tab of tabs) {
    const shown = panelOf(tab) === name;
    tab.ariaSelected = String(shown);
    tab.tabIndex = shown ? 0 : -1;
    find(`#${panelOf(tab)}`).hidden = !shown;
  }
}

export function wireTabs(onChange) {
  const choose = (tab) => {
    showPanel(panelOf(tab));
    tab.focus();
    onChange();
  };
  tabs.forEach((tab, index) => {
    tab.addEventListener("click", () => choose(tab));
    tab.addEventListener("keydown", (event) => {
      const next = { ArrowLeft: index - 1, ArrowRight: index + 1, Home: 0, End: -1 }[event.key];
      if (next === undefined) return;
      event.preventDefault();
      choose(tabs.at(next % tabs.length));
    });
  });
  showPanel(panelOf(tabs[0]));
}
