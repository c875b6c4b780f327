// One stream, or the demo. There one video holds the three pictures side by side, so they cannot fall out of step; it
// is cut into three canvases here, which lets them be arranged for a narrow screen.

import { request, streamUrl } from "./api.js";
import { Controls } from "./controls.js";
import { $, drawOn, element, setText } from "./dom.js";
import { Tally, showChart, showFacts, showWords } from "./figures.js";
import { Player } from "./player.js";
import * as words from "./words.js";

const PANEL_TONES = ["var(--warn)", "var(--damaged)", "var(--good)"];
// The receiver has new pictures, but this page has drawn none for so long, and for so many of their intervals.
const STUCK_SECONDS = 3;
const STUCK_FRAMES = 4;
const OLD_SNAPSHOT_SECONDS = 2;
const SNAPSHOT_TIMEOUT_MS = 15000;

export class Viewer {
  #player = new Player((image, width, height) => this.#draw(image, width, height));
  #packets = new Tally($("packets"), "Packets", words.PACKET_STATES);
  #frames = new Tally($("frames"), "Frames", words.FRAME_STATES);
  #figures = [];
  #controls = null;
  #name = null; // of the stream that plays
  #expectedSince = 0; // when the last picture was drawn, or none was to be expected

  constructor() {
    $("overlay").onchange = () => this.#play();
    $("snapshot").onclick = () => this.#saveSnapshot();
    document.addEventListener("visibilitychange", () => this.#play());
  }

  // Returns the state for the page's header.
  show(stream, { legend, demo }) {
    const name = demo?.stream ?? stream.name;
    $("link").hidden = $("quality").hidden = !demo;
    $("link").inert = false;
    if (name !== this.#name) {
      this.#name = name;
      this.#makePanels(demo?.panels ?? [{ title: `Picture of ${name}`, note: "" }]);
      showWords($("legend"), Object.values(legend));
      setText($("snapshot-result"), "");
      this.#play();
    }
    if (demo) this.#showDemo(demo);
    this.#showFigures(stream, demo);
    const state = this.#state(stream);
    this.#showNotice(state.notice ?? "", state.details ?? "");
    setText($("faults"), stream.state === "degraded" ? words.sentences(stream.reasons) : "");
    setText($("fallback"), this.#player.fallback && `Motion JPEG is used in place of WebRTC. ${this.#player.fallback}`);
    return state;
  }

  stop() {
    this.#name = null;
    this.#player.stop();
  }

  showDisconnected() {
    this.stop();
    this.#showNotice("Not live", "");
    this.#packets.clearRecent();
    this.#frames.clearRecent();
    for (const figure of document.querySelectorAll("#facts dd, .score")) setText(figure, words.NO_FIGURE);
    setText($("faults"), "");
    $("chart").replaceChildren();
    $("link").inert = true;
  }

  #play() {
    this.#expectedSince = performance.now();
    // A hidden tab watches nothing, so nothing is encoded for it.
    if (this.#name === null || document.hidden) this.#player.stop();
    else this.#player.play(this.#name, $("overlay").checked);
  }

  #draw(image, width, height) {
    const each = width / this.#figures.length;
    this.#figures.forEach((figure, index) => drawOn(figure.querySelector("canvas"), image, index * each, each, height));
    this.#expectedSince = performance.now();
  }

  #makePanels(panels) {
    this.#figures = panels.map(({ title, note }, index) => {
      const figure = $("panel").content.firstElementChild.cloneNode(true);
      figure.style.setProperty("--tone", PANEL_TONES[index]);
      figure.querySelector("h2").textContent = figure.querySelector("canvas").ariaLabel = title;
      figure.querySelector("h2 + p").textContent = note;
      return figure;
    });
    $("panels").replaceChildren(...this.#figures);
  }

  #state(stream) {
    const { label, tone } = words.STREAM_STATES[stream.state];
    const { transport, problem } = this.#player;
    if (!words.hasVideo(stream) || !transport) this.#expectedSince = performance.now();
    if (!words.hasVideo(stream)) {
      return { label, tone, notice: words.noVideo(stream), details: words.sentences(stream.reasons) };
    }
    if (problem) return { label: "Not playing", tone: "down", notice: "Not playing", details: words.sentences([problem]) };
    if (!transport) return { label: "Connecting", tone: "waiting", notice: "Connecting" };
    const waited = (performance.now() - this.#expectedSince) / 1000;
    if (waited > Math.max(STUCK_SECONDS, STUCK_FRAMES / stream.picture.rate)) {
      this.#player.noteStuck(1000 * waited);
      const details = `The receiver has video, but none has reached this page for ${words.duration(waited)}.`;
      return { label: "Not playing", tone: "down", notice: "Not playing", details };
    }
    return { label: stream.state === "live" ? `Live over ${transport}` : `${label} · ${transport}`, tone };
  }

  #showNotice(title, details) {
    for (const figure of this.#figures) {
      const notice = figure.querySelector(".notice");
      if (notice.textContent === title + details) continue;
      notice.replaceChildren(...(title ? [element("strong", title), element("span", details)] : []));
    }
  }

  #showFigures(stream, demo) {
    const { picture, recent } = stream;
    const period = words.lastSeconds(recent);
    this.#packets.show(period, recent.packets, stream.packets);
    this.#frames.show(period, recent.frames, stream.frames);
    $("details").hidden = Boolean(demo);
    showFacts($("facts"), [
      ...(stream.input ? [["Input", stream.input]] : []),
      ["Picture", picture ? `${picture.width}×${picture.height}` : words.NO_FIGURE],
      [`Loss, ${period}`, words.percent(recent.loss)],
      [`Damage (0 to 1), ${period}`, recent.frame_damage?.toFixed(2) ?? words.NO_FIGURE],
      [`Bitrate, ${period}`, words.bitrate(recent.bitrate)],
      [`Frame rate, ${period}`, `${recent.frame_rate.toFixed(1)} fps`],
      ["Jitter", recent.loss === null ? words.NO_FIGURE : `${(1000 * stream.jitter).toFixed(1)} ms`],
      ["Freezes since start", stream.freezes.toLocaleString()],
      ["Viewers", stream.viewers],
      ...Object.entries(stream.outputs).map(([name, { up }]) => [name, up ? (words.hasVideo(stream) ? "working" : "idle") : "failing"]),
    ]);
  }

  #showDemo(demo) {
    demo.panels.forEach(({ psnr }, index) => {
      setText(this.#figures[index].querySelector(".score"), psnr === null ? words.NO_FIGURE : `${psnr.toFixed(1)} dB`);
    });
    const lines = demo.panels.map(({ history }, index) => ({ values: history, tone: PANEL_TONES[index] }));
    showChart($("chart"), lines, demo.history_length);
    this.#controls ??= new Controls($("link"), demo.profiles);
    this.#controls.show(demo.link);
  }

  async #saveSnapshot() {
    const result = $("snapshot-result");
    result.classList.remove("problem");
    setText(result, "Saving…");
    try {
      if (this.#name === null) throw new Error("the receiver does not answer");
      const signal = AbortSignal.timeout(SNAPSHOT_TIMEOUT_MS);
      const response = await request(streamUrl(this.#name, "snapshot.jpg", $("overlay").checked), { signal });
      const download = decodeURIComponent(/filename\*=UTF-8''(.+)/.exec(response.headers.get("Content-Disposition"))[1]);
      const age = Number(response.headers.get("Picture-Age"));
      const href = URL.createObjectURL(await response.blob());
      Object.assign(document.createElement("a"), { href, download }).click();
      URL.revokeObjectURL(href);
      setText(result, `Saved ${download}${age > OLD_SNAPSHOT_SECONDS ? `, whose picture is ${words.duration(age)} old` : ""}.`);
    } catch (error) {
      result.classList.add("problem");
      setText(result, `No snapshot was saved: ${error.message}.`);
    }
  }
}
