// The demo's controls. They follow the link, which a preset may change over time or another viewer may set.

import { request } from "./api.js";
import { setMenu, setText } from "./dom.js";

// After a change, an answer that was already on its way must not move the control back.
const SETTLE_MS = 1200;
const SUPERSCRIPTS = "⁰¹²³⁴⁵⁶⁷⁸⁹";

function powerOfTen(value) {
  const [digit, exponent] = value.toExponential(0).split("e-");
  return `${digit}×10⁻${[...exponent].map((each) => SUPERSCRIPTS[each]).join("")}`;
}

const SLIDERS = {
  ber: {
    stops: [0, 1e-6, 2e-6, 5e-6, 1e-5, 2e-5, 5e-5, 1e-4, 2e-4, 5e-4, 1e-3],
    words: (value) => (value ? powerOfTen(value) : "none"),
  },
  burstiness: { stops: [0, 0.3, 0.5, 0.7, 0.8, 0.9, 0.95, 0.99], words: (value) => (value ? String(value) : "none") },
  loss: {
    stops: [0, 0.001, 0.002, 0.005, 0.01, 0.02, 0.03, 0.05, 0.1, 0.2],
    words: (value) => (value ? `${Number((100 * value).toPrecision(2))}%` : "none"),
  },
  round_trip: {
    stops: [0, 0.01, 0.02, 0.05, 0.1, 0.15, 0.2, 0.3, 0.45, 0.6],
    words: (value) => `${Math.round(1000 * value)} ms`,
  },
};
const SWITCHES = ["repair", "resend", "fec"];

export class Controls {
  #form;
  #profiles;
  #changedAt = -Infinity;

  constructor(form, profiles) {
    this.#form = form;
    this.#profiles = profiles;
    const { profile } = form.elements;
    profile.onchange = () => this.#send({ profile: profile.value });
    for (const name of SWITCHES) {
      form.elements[name].onchange = () => this.#send({ [name]: form.elements[name].checked });
    }
    for (const [name, { stops }] of Object.entries(SLIDERS)) {
      const slider = Object.assign(form.elements[name], { min: 0, max: stops.length - 1 });
      slider.oninput = () => {
        this.#changedAt = Infinity;
        this.#label(name, stops[slider.value]);
      };
      slider.onchange = () => this.#send({ [name]: stops[slider.value] });
      slider.onpointerup = slider.onblur = () => (this.#changedAt = performance.now());
    }
    form.onsubmit = (event) => event.preventDefault();
  }

  show(link) {
    if (performance.now() - this.#changedAt >= SETTLE_MS) this.#follow(link);
  }

  #follow(link) {
    setMenu(this.#form.elements.profile, this.#profiles, link.profile);
    for (const name of SWITCHES) this.#form.elements[name].checked = link[name];
    setText(this.#form.querySelector("#profile-summary"), link.summary);
    for (const [name, { stops }] of Object.entries(SLIDERS)) {
      const distances = stops.map((stop) => Math.abs(stop - link[name]));
      this.#form.elements[name].value = distances.indexOf(Math.min(...distances));
      this.#label(name, link[name]);
    }
  }

  #label(name, value) {
    const slider = this.#form.elements[name];
    slider.ariaValueText = slider.nextElementSibling.value = SLIDERS[name].words(value);
  }

  async #send(change) {
    const problem = this.#form.querySelector(".problem");
    const sentAt = (this.#changedAt = performance.now());
    try {
      const options = { method: "POST", headers: { "Content-Type": "application/json" }, body: JSON.stringify(change) };
      const link = await (await request("demo/link", options)).json();
      if (sentAt === this.#changedAt) this.#follow(link);
      setText(problem, "");
    } catch (error) {
      setText(problem, `The link was not changed: ${error.message}`);
    }
  }
}
