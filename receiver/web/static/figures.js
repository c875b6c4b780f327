// Counters and the chart.

import { $, element, sameItems, setText } from "./dom.js";
import { NO_FIGURE, capitalized, percent } from "./words.js";

const CHART_MARGIN = { left: 26, top: 6, bottom: 6 };

// Each entry is {label, colour, meaning}.
export function showWords(list, entries) {
  const rows = entries.map(({ label, colour, meaning }) => {
    const row = element("div", "");
    row.append(element("dt", label, colour), element("dd", meaning));
    return row;
  });
  list.replaceChildren(...rows);
}

// A table of counts by state, in the last few seconds and since the start. Its bar is of the last few seconds.
export class Tally {
  #heading;
  #rows;

  constructor(box, title, states) {
    box.replaceChildren($("tally").content.cloneNode(true));
    box.querySelector("h2").textContent = box.querySelector("table").ariaLabel = title;
    this.#heading = box.querySelector("th");
    this.#rows = Object.entries(states).map(([state, { tone, meaning }]) => {
      const label = capitalized(state);
      const colour = `var(--${tone})`;
      const cells = ["", "", ""].map((text) => element("td", text));
      box.querySelector("tbody").insertRow().append(Object.assign(element("th", label, colour), { scope: "row" }), ...cells);
      const part = box.querySelector(".bar").appendChild(element("span", "", colour));
      return { state, label, colour, meaning, cells, part };
    });
    showWords(box.querySelector(".words"), this.#rows);
  }

  show(period, recent, totals) {
    const sum = Object.values(recent).reduce((before, count) => before + count, 0);
    setText(this.#heading, capitalized(period));
    for (const { state, cells, part } of this.#rows) {
      const texts = [recent[state].toLocaleString(), percent(sum ? recent[state] / sum : null), totals[state].toLocaleString()];
      texts.forEach((text, index) => setText(cells[index], text));
      part.style.width = `${(100 * recent[state]) / (sum || 1)}%`;
    }
  }

  // The totals stay, since they were true.
  clearRecent() {
    for (const { cells, part } of this.#rows) {
      for (const cell of cells.slice(0, 2)) setText(cell, NO_FIGURE);
      part.style.width = "0";
    }
  }
}

// Each fact is [name, value].
export function showFacts(list, facts) {
  const names = facts.map(([name]) => name);
  if (!sameItems(names, [...list.querySelectorAll("dt")].map((term) => term.textContent))) {
    const rows = names.map((name) => {
      const row = element("div", "");
      row.append(element("dt", name), element("dd", ""));
      return row;
    });
    list.replaceChildren(...rows);
  }
  list.querySelectorAll("dd").forEach((value, index) => setText(value, String(facts[index][1])));
}

function shape(name, attributes, text = "") {
  const made = document.createElementNS("http://www.w3.org/2000/svg", name);
  for (const [key, value] of Object.entries(attributes)) made.setAttribute(key, value);
  made.textContent = text;
  return made;
}

// Each line is {values, tone}; the newest value is at the right edge, and `length` values fill the width.
export function showChart(svg, lines, length) {
  const values = lines.flatMap((line) => line.values);
  const low = 5 * Math.floor(Math.min(25, ...values) / 5);
  const high = 5 * Math.ceil(Math.max(40, ...values) / 5);
  const { width, height } = svg.getBoundingClientRect();
  const { left, top, bottom } = CHART_MARGIN;
  const y = (value) => top + ((height - top - bottom) * (high - value)) / (high - low);
  const x = (age) => width - ((width - left) * age) / (length - 1);
  const shapes = [];
  for (let level = low; level <= high; level += high - low > 35 ? 10 : 5) {
    shapes.push(shape("line", { x1: left, x2: width, y1: y(level), y2: y(level) }));
    shapes.push(shape("text", { x: 0, y: y(level) + 4 }, level));
  }
  for (const { values, tone } of lines) {
    const points = values.map((value, index) => `${x(values.length - 1 - index)},${y(value)}`).join(" ");
    shapes.push(shape("polyline", { points }));
    shapes.at(-1).style.stroke = tone;
  }
  svg.replaceChildren(...shapes);
}
