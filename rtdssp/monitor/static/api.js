// Requests to the monitor's server. _encode in views.py describes the replies.

const TIMEOUT = 4000;

export class Unauthorised extends Error {}

export function rememberToken(token) {
  localStorage.setItem("token", token.trim());
}

export function get(route, query = {}, timeout = TIMEOUT) {
  return request(`${route}?${new URLSearchParams(query)}`, {}, timeout);
}

export function post(route, content, timeout) {
  const headers = { "Content-Type": "application/json" };
  return request(route, { method: "POST", body: JSON.stringify(content), headers }, timeout);
}

/** Run `step` again and again, never twice at once. The function returned cuts the present wait short. */
export function poll(interval, step) {
  let wake = () => {};
  let hurried = false;
  (async () => {
    for (;;) {
      hurried = false;
      // The status poll tells the operator of a lost server; anything else is a bug.
      await step().catch((error) => isOutage(error) || console.error(error));
      if (!hurried) await new Promise((resolve) => setTimeout((wake = resolve), interval));
    }
  })();
  return () => {
    hurried = true;
    wake();
  };
}

class Unreachable extends Error {}

export function isOutage(error) {
  return error instanceof Unreachable || error instanceof Unauthorised;
}

async function request(path, options, timeout) {
  const token = localStorage.getItem("token");
  const headers = { ...options.headers, ...(token && { Authorization: `Bearer ${token}` }) };
  let response, body;
  try {
    response = await fetch(`api/${path}`, { ...options, headers, signal: AbortSignal.timeout(timeout) });
    body = await response.arrayBuffer();
  } catch (cause) {
    throw new Unreachable(path, { cause });
  }
  if (response.status === 401) throw new Unauthorised();
  if (!response.ok) throw new Unreachable(`${path}: ${response.status}`);
  return decode(body);
}

function decode(buffer) {
  const length = new DataView(buffer).getUint32(0, true);
  const nested = (start, [size, ...rest]) => {
    if (!rest.length) return new Float32Array(buffer, start, size);
    const stride = rest.reduce((a, b) => a * b, 4);
    return Array.from({ length: size }, (_, k) => nested(start + k * stride, rest));
  };
  return JSON.parse(new TextDecoder().decode(new Uint8Array(buffer, 4, length)), (_, value) =>
    value?.float32 === undefined ? value : nested(4 + length + value.float32, value.shape),
  );
}
