// Why WebRTC does not work, in words that say what to do about it.

const IS_FIREFOX = /\bFirefox\//.test(navigator.userAgent);
const LOOPBACK = /^(127\.[\d.]+|\[?::1\]?|localhost)$/;

const FIREFOX_PLUGIN = "Firefox needs its OpenH264 plugin: turn it on under Plugins in about:addons, and let it download.";
const FIREFOX_LOOPBACK = "Firefox cannot use WebRTC at a loopback address: give --http another one, and open the page there.";

export const NO_WEBRTC = "This browser has no WebRTC, or has it turned off.";
export const NO_PICTURE = "WebRTC connected, but this browser got no picture out of it.";
export const NO_AUTOPLAY = "This browser does not let the page start a video.";

export function whyRefused(offer, refusal) {
  if (/^a=rtpmap:\d+ H264\//im.test(offer)) return `The receiver refused this browser's offer: ${refusal}.`;
  if (!IS_FIREFOX) return "This browser has no H.264 for WebRTC.";
  return LOOPBACK.test(location.hostname) ? `${FIREFOX_PLUGIN} Also, ${FIREFOX_LOOPBACK}` : FIREFOX_PLUGIN;
}

export function whyUnconnected(answer) {
  // RFC 8839, 5.1: foundation, component, transport, priority, address, port.
  const candidates = [...answer.matchAll(/^a=candidate:(?:\S+ ){4}(\S+) (\d+)/gm)];
  const addresses = candidates.map(([, address]) => address);
  if (IS_FIREFOX && addresses.every((address) => LOOPBACK.test(address))) return FIREFOX_LOOPBACK;
  const place = `UDP port ${candidates[0]?.[2]} at ${addresses.join(" or ")}`;
  return `This browser did not reach ${place}. A tunnel, a proxy or a firewall may be in the way.`;
}
