// Calls the API with the admin token, which lives only as long as this tab.

const KEY = "relay-admin-token";

export const session = {
  get token() {
    return sessionStorage.getItem(KEY);
  },
  begin: (token) => sessionStorage.setItem(KEY, token),
  end: () => sessionStorage.removeItem(KEY),
};

// An id can have more digits than a JavaScript number keeps.
const exactly = (_, value, context) =>
  Number.isInteger(value) && !Number.isSafeInteger(value) && context ? JSON.rawJSON(context.source) : value;

/** Throws an Error with the cause, and with `status` and `body` if the relay answered. */
export async function request(path, parameters = {}, options = {}) {
  const pairs = Object.entries(parameters).flatMap(([key, value]) => [value].flat().map((one) => [key, one]));
  const query = new URLSearchParams(pairs.filter(([, value]) => value));
  const headers = { Authorization: `Bearer ${session.token}` };
  const response = await fetch(`api/${path}${query.size ? `?${query}` : ""}`, { headers, ...options }).catch(() => {
    throw new Error("The relay does not answer.");
  });
  if (response.ok) return response;
  const body = await response.json().catch(() => ({}));
  throw Object.assign(new Error(body.error ?? `HTTP ${response.status}`), { status: response.status, body });
}

export async function get(path, parameters, signal) {
  return JSON.parse(await (await request(path, parameters, { signal })).text(), exactly);
}

/** Changes something, and has the page look again. */
export async function post(path, body = {}) {
  const reply = await (await request(path, {}, { method: "POST", body: JSON.stringify(body) })).json();
  document.dispatchEvent(new Event("relay-changed"));
  return reply;
}
