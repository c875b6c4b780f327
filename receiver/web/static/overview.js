// A tile for each stream: a recent picture, its state, and its loss in the last few seconds.

import { request, streamUrl } from "./api.js";
import { $, drawOn, sameItems, setText } from "./dom.js";
import { STREAM_STATES, bitrate, capitalized, duration, hasVideo, lastSeconds, noVideo, percent, sentences } from "./words.js";

const PICTURE_MS = 1000;
const PICTURE_TIMEOUT_MS = 15000;
// A browser opens six connections to a host, and the status must never wait for one.
const MAX_REQUESTS = 3;
// From this age on, a live stream's picture says how old it is. That of a stream that only records may well be.
const OLD_SECONDS = 3;

const unbroken = (text) => text.replaceAll(" ", "\u00a0");

class Tile {
  item = $("tile").content.firstElementChild.cloneNode(true);
  askedAt = -Infinity;
  #name;
  #hasPicture = false;
  #isFetching = false;
  #shownAt = null; // when the receiver had the picture, on this page's clock

  constructor(name, address) {
    this.#name = name;
    this.#part("a").href = address;
    this.#part("h2").textContent = name;
  }

  #part(selector) {
    return this.item.querySelector(selector);
  }

  #showState(label, tone, { notice = "", age = "", summary = "", reasons = "" }) {
    this.#part("a").dataset.tone = this.#part(".state").dataset.tone = tone;
    const texts = { ".state": label, ".notice": notice, ".age": age, ".summary": summary, ".reasons": reasons };
    for (const [selector, text] of Object.entries(texts)) setText(this.#part(selector), text);
  }

  show(stream) {
    const { label, tone } = STREAM_STATES[stream.state];
    const { recent } = stream;
    const age = this.#shownAt === null ? 0 : (performance.now() - this.#shownAt) / 1000;
    const figures = [`${percent(recent.loss)} loss`, bitrate(recent.bitrate), `${Math.round(recent.frame_rate)} fps`];
    this.#hasPicture = Boolean(stream.picture);
    this.#showState(label, tone, {
      notice: noVideo(stream) || (this.#shownAt === null ? "Fetching a picture" : ""),
      age: hasVideo(stream) && age >= OLD_SECONDS ? `${duration(age)} ago` : "",
      summary: recent.loss === null ? "" : `${capitalized(lastSeconds(recent))}: ${figures.map(unbroken).join(", ")}`,
      reasons: sentences(stream.reasons),
    });
  }

  showUnknown() {
    this.#hasPicture = false;
    this.#showState("Unknown", "unknown", {});
  }

  get wantsPicture() {
    if (!this.#hasPicture || this.#isFetching || performance.now() - this.askedAt < PICTURE_MS) return false;
    const { top, bottom, height } = this.item.getBoundingClientRect();
    return height > 0 && bottom > -height && top < innerHeight + height; // in sight, or nearly
  }

  async fetchPicture() {
    this.askedAt = performance.now();
    this.#isFetching = true;
    try {
      const signal = AbortSignal.timeout(PICTURE_TIMEOUT_MS);
      const response = await request(streamUrl(this.#name, "thumbnail.jpg"), { signal });
      const shownAt = performance.now() - 1000 * Number(response.headers.get("Picture-Age"));
      const image = await createImageBitmap(await response.blob());
      drawOn(this.#part("canvas"), image, 0, image.width, image.height);
      image.close();
      this.#shownAt = shownAt;
    } catch {
      // The old picture stays, and says its age.
    } finally {
      this.#isFetching = false;
    }
  }
}

export class Overview {
  #tiles = new Map();
  #requests = 0;
  #addressOf;

  constructor(addressOf) {
    this.#addressOf = addressOf;
  }

  // Tiles keep the configuration's order, so that none moves from under the pointer when its state changes.
  show(streams) {
    const tiles = streams.map(({ name }) => [name, this.#tiles.get(name) ?? new Tile(name, this.#addressOf(name))]);
    this.#tiles = new Map(tiles);
    const items = tiles.map(([, tile]) => tile.item);
    if (!sameItems(items, [...$("tiles").children])) {
      const focused = document.activeElement;
      $("tiles").replaceChildren(...items);
      $("tiles").style.setProperty("--columns", Math.ceil(Math.sqrt(items.length)));
      focused?.focus({ preventScroll: true });
    }
    for (const stream of streams) this.#tiles.get(stream.name).show(stream);
    this.#fetchPictures();
  }

  showDisconnected() {
    for (const tile of this.#tiles.values()) tile.showUnknown();
  }

  focus(name) {
    this.#tiles.get(name)?.item.querySelector("a").focus();
  }

  #fetchPictures() {
    if (document.hidden) return;
    const due = [...this.#tiles.values()].filter((tile) => tile.wantsPicture).sort((a, b) => a.askedAt - b.askedAt);
    for (const tile of due.slice(0, MAX_REQUESTS - this.#requests)) {
      this.#requests++;
      tile.fetchPicture().then(() => {
        this.#requests--;
        this.#fetchPictures();
      });
    }
  }
}
