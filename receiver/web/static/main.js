// Polls the receiver, and chooses between the overview and one stream.
//
// `?stream=NAME` shows that stream or says that there is none, and never another. Without it, several streams open on
// the overview, and a single one opens by itself and then counts as asked for.

import { request, token } from "./api.js";
import { $, setMenu, setText } from "./dom.js";
import { offerFullScreen, setFullScreen } from "./fullscreen.js";
import { Login } from "./login.js";
import { Overview } from "./overview.js";
import { Viewer } from "./viewer.js";
import { summary } from "./words.js";

const POLL_MS = 500;
const STATUS_TIMEOUT_MS = 4000;

const viewer = new Viewer();
const overview = new Overview(addressOf);
const login = new Login(refresh);
let wanted = streamInAddress();
let status = null; // the last answer, while it is current
let answeredAt = null;
let requests = 0;

function streamInAddress() {
  return new URLSearchParams(location.search).get("stream");
}

// With null, the overview's.
function addressOf(name) {
  const address = new URL(location);
  if (name === null) address.searchParams.delete("stream");
  else address.searchParams.set("stream", name);
  return address.href;
}

function showState({ label, tone }, title) {
  setText($("state"), label);
  $("state").dataset.tone = document.body.dataset.tone = tone;
  document.title = title;
}

// The id of the one to show, or null for neither.
function showView(id) {
  for (const view of document.querySelectorAll("main")) view.hidden = view.id !== id;
  $("full-screen").hidden = id === null;
  if (id !== "viewer") viewer.stop();
}

function showStream(stream) {
  const { streams, demo } = status;
  showView("viewer");
  showState(viewer.show(stream, status), demo ? "rtpmend demo" : `${stream.name} · rtpmend`);
  const hasChoice = !demo && streams.length > 1;
  const all = summary(hasChoice ? streams : []);
  $("stream-choice").hidden = !hasChoice;
  $("all-streams").href = addressOf(null);
  $("all-faults").dataset.tone = all.tone;
  setText($("all-faults"), all.faults);
  setMenu($("stream"), streams.map(({ name }) => name), stream.name);
  setText($("subject"), demo ? `${demo.source}, through one bad link, to three receivers` : hasChoice ? "" : stream.name);
  setText($("problem"), "");
}

function showOverview() {
  const { streams } = status;
  const { faults, tone } = summary(streams);
  showView("overview");
  overview.show(streams);
  $("stream-choice").hidden = true;
  setText($("subject"), `${streams.length} ${streams.length === 1 ? "stream" : "streams"}`);
  if (wanted !== null) {
    showState({ label: "No such stream", tone: "down" }, "rtpmend");
    const choice = streams.length ? " The streams that it has are below." : "";
    setText($("problem"), `The receiver has no stream named “${wanted}”. It will play here if it appears.${choice}`);
  } else {
    showState(streams.length ? { label: faults || "All live", tone } : { label: "No streams", tone: "waiting" }, "rtpmend");
    setText($("problem"), "");
  }
}

function show() {
  const { streams, demo } = status;
  document.body.classList.toggle("demo", Boolean(demo));
  document.body.classList.remove("disconnected");
  if (!demo && streams.length === 1) wanted ??= streams[0].name;
  const stream = streams.find(({ name }) => name === (demo?.counted ?? wanted));
  if (stream) showStream(stream);
  else showOverview();
}

function showDisconnected(error) {
  document.body.classList.add("disconnected");
  viewer.showDisconnected();
  overview.showDisconnected();
  setText($("all-faults"), "");
  showState({ label: "Disconnected", tone: "down" }, "rtpmend");
  const cause = error.status ? `The receiver answers with an error (${error.status}).` : "The receiver does not answer.";
  const since = answeredAt ? ` What is left on this page is from ${answeredAt.toLocaleTimeString()}.` : "";
  setText($("problem"), `${cause}${since} Trying again.`);
}

function showLocked() {
  showView(null);
  setFullScreen(false);
  $("stream-choice").hidden = true;
  for (const id of ["subject", "problem"]) setText($(id), "");
  showState({ label: "Locked", tone: "waiting" }, "rtpmend");
  login.ask();
}

async function refresh() {
  const number = ++requests;
  let answer, failure;
  try {
    answer = await (await request("status", { signal: AbortSignal.timeout(STATUS_TIMEOUT_MS) })).json();
  } catch (error) {
    failure = error;
  }
  if (number !== requests) return; // a later request is on its way, perhaps with another token
  status = answer ?? null;
  if (status) {
    answeredAt = new Date();
    login.hide();
    show();
  } else if (failure.status === 401) showLocked();
  else showDisconnected(failure);
}

async function poll() {
  try {
    if (!document.hidden) await refresh();
  } finally {
    setTimeout(poll, POLL_MS);
  }
}

function followAddress() {
  const left = wanted;
  wanted = streamInAddress();
  if (!status) return;
  show();
  if (wanted === null) overview.focus(left);
}

// Without a new document, which would leave full screen.
function followLink(event) {
  const link = event.target.closest("a");
  if (!link || event.ctrlKey || event.metaKey || event.shiftKey || event.altKey) return;
  event.preventDefault();
  history.pushState(null, "", link.href);
  followAddress();
  if (wanted === null) return;
  scrollTo(0, 0);
  $("all-streams").focus();
}

$("tiles").onclick = $("all-streams").onclick = followLink;
$("stream").onchange = () => {
  history.replaceState(null, "", addressOf($("stream").value));
  followAddress();
};
onpopstate = followAddress;
document.addEventListener("visibilitychange", () => document.hidden || refresh());
offerFullScreen();
token.load();
poll();
