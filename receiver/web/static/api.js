// Requests to the receiver, with its token if it has one.

const TOKEN_KEY = "rtpmend-token";

export class RequestFailed extends Error {
  constructor(status, text) {
    super(text);
    this.status = status;
  }
}

export const token = {
  value: "",
  set(value) {
    this.value = value;
    try {
      sessionStorage.setItem(TOKEN_KEY, value);
    } catch {
      // Storage is blocked: the token lasts until the page is reloaded.
    }
  },
  // A token in the address is taken out of it, so that it stays out of bookmarks and screenshots.
  load() {
    const address = new URL(location);
    const given = address.searchParams.get("token");
    if (given !== null) {
      address.searchParams.delete("token");
      history.replaceState(null, "", address);
      this.set(given);
      return;
    }
    try {
      this.value = sessionStorage.getItem(TOKEN_KEY) ?? "";
    } catch {
      // As above.
    }
  },
};

export async function request(url, options = {}) {
  // A header carries bytes, and the receiver reads them as UTF-8.
  const bytes = String.fromCharCode(...new TextEncoder().encode(token.value));
  const headers = { ...options.headers, ...(bytes && { Authorization: `Bearer ${bytes}` }) };
  const response = await fetch(url, { ...options, headers }).catch((error) => {
    throw error.name === "AbortError" ? error : new Error("the receiver does not answer");
  });
  if (!response.ok) throw new RequestFailed(response.status, await response.text());
  return response;
}

export function streamUrl(name, resource, overlay) {
  return `streams/${encodeURIComponent(name)}/${resource}${overlay ? "?overlay=1" : ""}`;
}
