// What the page calls things. A word has one colour wherever it stands, the overlay included.

export const NO_FIGURE = "–";

export const STREAM_STATES = {
  live: { label: "Live", tone: "live" },
  degraded: { label: "Degraded", tone: "degraded" },
  stalled: { label: "Stalled", tone: "down" },
  waiting: { label: "Waiting for video", tone: "down" },
};

export const PACKET_STATES = {
  intact: { tone: "plain", meaning: "Passed its check, or had none." },
  damaged: { tone: "damaged", meaning: "Came with flipped bits, which were not put right." },
  repaired: { tone: "good", meaning: "Came with flipped bits, which were put right." },
  lost: { tone: "lost", meaning: "Has not come." },
  late: { tone: "cool", meaning: "Came, or was resent or rebuilt, after its turn. It may still heal later frames." },
  duplicate: { tone: "muted", meaning: "Had come before." },
  invalid: { tone: "text", meaning: "Was not RTP of this stream." },
};

export const FRAME_STATES = {
  intact: { tone: "plain", meaning: "All of it came. It may still show damage from an earlier frame." },
  repaired: { tone: "good", meaning: "Had flipped bits, which were all put right." },
  concealed: { tone: "warn", meaning: "Part of it is damaged or made up." },
  lost: { tone: "lost", meaning: "Nothing of it came, so all of it is made up." },
  frozen: { tone: "cool", meaning: "An earlier frame stands in for it." },
};

export const hasVideo = (stream) => stream.state === "live" || stream.state === "degraded";

export const capitalized = (text) => text.charAt(0).toUpperCase() + text.slice(1);

export const sentences = (reasons) => reasons.map((reason) => `${capitalized(reason)}.`).join(" ");

export function percent(share) {
  if (share === null) return NO_FIGURE;
  if (share > 0 && share < 0.0005) return "<0.1%";
  return `${(100 * share).toFixed(share === 0 || share >= 0.0995 ? 0 : 1)}%`;
}

export function bitrate(bits) {
  return bits < 1e6 ? `${Math.round(bits / 1e3)} kbit/s` : `${(bits / 1e6).toFixed(2)} Mbit/s`;
}

export function duration(seconds) {
  if (seconds < 120) return `${Math.floor(seconds)} s`;
  return seconds < 7200 ? `${Math.floor(seconds / 60)} min` : `${Math.floor(seconds / 3600)} h`;
}

export const lastSeconds = (recent) => `last ${Math.max(1, Math.floor(recent.seconds))} s`;

// What stands over the picture of a stream that has no video.
export function noVideo(stream) {
  if (hasVideo(stream)) return "";
  return stream.state === "stalled" ? `No new picture for ${duration(stream.picture_age)}` : "No picture yet";
}

// Of several streams, the worst comes first, so that none hides behind another.
export function summary(streams) {
  const dead = streams.filter((stream) => !hasVideo(stream)).length;
  const degraded = streams.filter((stream) => stream.state === "degraded").length;
  const faults = [dead && `${dead} without video`, degraded && `${degraded} degraded`].filter(Boolean).join(", ");
  return { faults, tone: dead ? "down" : degraded ? "degraded" : "live" };
}
