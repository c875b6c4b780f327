// Gets a stream's pictures over WebRTC or, where that cannot connect, as Motion JPEG.

import { RequestFailed, request, streamUrl } from "./api.js";
import { NO_AUTOPLAY, NO_PICTURE, NO_WEBRTC, whyRefused, whyUnconnected } from "./fallback.js";

const CONNECT_MS = 3000;
// Longer than a stream that only records may take to catch up.
const FIRST_PICTURE_MS = 12000;
const RETRY_MS = 1000;

const pause = (ms) => new Promise((resolve) => setTimeout(resolve, ms));

// Its message says why.
class Unreachable extends Error {}

// Ends when the connection does, or when `signal` says so.
async function playWebRtc(url, signal, connected, show) {
  if (!window.RTCPeerConnection) throw new Unreachable(NO_WEBRTC);
  const connection = new RTCPeerConnection({ iceServers: [], bundlePolicy: "max-bundle" });
  const video = Object.assign(document.createElement("video"), { muted: true, playsInline: true });
  let session, timer;
  const leave = async () => {
    const options = { method: "DELETE", keepalive: true, signal: AbortSignal.timeout(CONNECT_MS) };
    if (session) await request(session, options).catch(() => {});
    connection.close();
  };
  addEventListener("pagehide", leave);
  try {
    video.srcObject = new MediaStream([connection.addTransceiver("video", { direction: "recvonly" }).receiver.track]);
    await connection.setLocalDescription();
    const offer = { method: "POST", headers: { "Content-Type": "application/sdp" }, body: connection.localDescription.sdp };
    const response = await request(url, offer).catch((error) => {
      throw [400, 422].includes(error.status) ? new Unreachable(whyRefused(offer.body, error.message)) : error;
    });
    session = new URL(response.headers.get("Location"), response.url);
    const answer = await response.text();
    await connection.setRemoteDescription({ type: "answer", sdp: answer });
    signal.throwIfAborted();
    await new Promise((resolve, reject) => {
      const giveUp = () => reject(new Unreachable(whyUnconnected(answer)));
      let hasConnected = false;
      timer = setTimeout(giveUp, CONNECT_MS);
      signal.onabort = resolve;
      connection.onconnectionstatechange = () => {
        if (connection.connectionState === "connected") {
          clearTimeout(timer);
          hasConnected = true;
          connected();
        } else if (["disconnected", "failed", "closed"].includes(connection.connectionState)) {
          if (hasConnected) resolve();
          else giveUp();
        }
      };
      const nextFrame = video.requestVideoFrameCallback?.bind(video) ?? requestAnimationFrame;
      const draw = () => {
        if (!video.srcObject || signal.aborted) return;
        if (video.videoWidth) show(video, video.videoWidth, video.videoHeight);
        nextFrame(draw);
      };
      nextFrame(draw);
      video.play().catch(() => reject(new Unreachable(NO_AUTOPLAY)));
    });
  } finally {
    clearTimeout(timer);
    removeEventListener("pagehide", leave);
    video.srcObject = null;
    leave();
  }
}

async function playMotionJpeg(url, signal, connected, show) {
  const reader = (await request(url, { signal })).body.getReader();
  connected();
  let buffer = new Uint8Array();
  for (let chunk; !(chunk = await reader.read()).done; ) {
    const joined = new Uint8Array(buffer.length + chunk.value.length);
    joined.set(buffer);
    joined.set(chunk.value, buffer.length);
    buffer = joined;
    let newest; // a slow browser skips pictures, and so stays live
    for (;;) {
      const head = /Content-Length: (\d+)\r\n\r\n/.exec(String.fromCharCode(...buffer.subarray(0, 128)));
      const start = head && head.index + head[0].length;
      if (!head || buffer.length < start + Number(head[1])) break;
      newest = buffer.subarray(start, start + Number(head[1]));
      buffer = buffer.subarray(start + newest.length);
    }
    if (newest) {
      const image = await createImageBitmap(new Blob([newest], { type: "image/jpeg" }));
      if (!signal.aborted) show(image, image.width, image.height);
      image.close();
    }
  }
}

export class Player {
  transport = null; // the name of the one that is connected
  problem = "";
  fallback = ""; // why WebRTC was given up
  #useWebRtc = new URLSearchParams(location.search).get("transport") !== "mjpeg";
  #hasPlayedWebRtc = false;
  #playing = null;
  #restart = null;
  #show;

  constructor(show) {
    this.#show = (...picture) => {
      this.#hasPlayedWebRtc ||= this.#useWebRtc;
      show(...picture);
    };
  }

  // The receiver has had pictures for this long, and none was shown. A browser may offer H.264 that it cannot decode.
  noteStuck(ms) {
    if (!this.#useWebRtc || this.#hasPlayedWebRtc || ms < FIRST_PICTURE_MS) return;
    this.#useWebRtc = false;
    this.fallback = NO_PICTURE;
    this.#restart();
  }

  stop() {
    this.#playing?.abort();
    this.transport = null;
    this.problem = "";
  }

  async play(name, overlay) {
    this.#playing?.abort();
    this.#restart = () => this.play(name, overlay);
    const { signal } = (this.#playing = new AbortController());
    while (!signal.aborted) {
      const [play, resource, transport] = this.#useWebRtc
        ? [playWebRtc, "whep", "WebRTC"]
        : [playMotionJpeg, "video.mjpeg", "Motion JPEG"];
      const connected = () => Object.assign(this, { transport, problem: "" });
      try {
        await play(streamUrl(name, resource, overlay), signal, connected, this.#show);
      } catch (error) {
        if (signal.aborted) return;
        if (error instanceof Unreachable) {
          this.#useWebRtc = false;
          this.fallback = error.message;
          continue;
        }
        this.problem = error instanceof RequestFailed ? error.message : "";
      }
      if (signal.aborted) return;
      this.transport = null;
      await pause(RETRY_MS);
    }
  }
}
