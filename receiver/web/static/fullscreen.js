// Full screen: by the button, the F key or a double click on the picture.
//
// The whole document goes, and the class `full` hides all but the pictures. So a fault can still be shown, a tile can be
// opened, and where a browser has no full screen for pages (an iPhone), the pictures still fill its window.

import { $, setText } from "./dom.js";

const IDLE_MS = 2500;

const { classList } = document.body;
let idleTimer;

function wake() {
  classList.remove("idle");
  clearTimeout(idleTimer);
  idleTimer = setTimeout(() => classList.add("idle"), IDLE_MS);
}

function fill(isFull) {
  classList.toggle("full", isFull);
  setText($("full-screen"), isFull ? "Leave full screen" : "Full screen");
  wake();
}

export function setFullScreen(isFull) {
  fill(isFull);
  if (isFull) document.documentElement.requestFullscreen?.().catch(() => {}); // refused in a frame, for one
  else if (document.fullscreenElement) document.exitFullscreen();
}

function toggle() {
  if (!$("full-screen").hidden) setFullScreen(!classList.contains("full"));
}

function onKey(event) {
  wake();
  if (event.key === "Escape") setFullScreen(false);
  const isTyping = event.target.matches("select, input[type=password]");
  if (isTyping || event.ctrlKey || event.metaKey || event.altKey || event.repeat) return;
  if (event.key === "f" || event.key === "F") toggle();
}

export function offerFullScreen() {
  $("full-screen").onclick = $("panels").ondblclick = toggle;
  document.onfullscreenchange = () => fill(Boolean(document.fullscreenElement));
  document.onkeydown = onKey;
  document.onpointermove = document.onpointerdown = wake;
}
