// The controller's REST API. The token is kept for this tab only.

export class ApiError extends Error {
  constructor(problem) {
    super(problem.detail);
    this.problem = problem;
  }
}

export function setToken(token) {
  sessionStorage.setItem("token", token);
}

// A fragment is sent to no server. It is taken out of the address, which may be on show.
export function takeTokenFromAddress() {
  const token = new URLSearchParams(location.hash.slice(1)).get("token");
  if (token === null) return;
  if (/^[ -~]+$/.test(token)) setToken(token);
  history.replaceState(null, "", location.pathname);
}

export const hasToken = () => sessionStorage.getItem("token") !== null;

const READ_TIMEOUT_MS = 30000;

export async function call(method, path, body) {
  const headers = body === undefined ? {} : { "Content-Type": "application/json" };
  if (hasToken()) headers.Authorization = `Bearer ${sessionStorage.getItem("token")}`;
  const signal = method === "GET" ? AbortSignal.timeout(READ_TIMEOUT_MS) : undefined;
  let reply, answer;
  try {
    reply = await fetch(`v1/${path}`, { method, headers, signal, body: JSON.stringify(body) });
    answer = reply.status === 204 ? null : await reply.json();
  } catch {
    throw new ApiError({ detail: "the controller does not answer" });
  }
  if (!reply.ok) throw new ApiError(answer);
  return answer;
}

export const chainPath = (name) => `chains/${encodeURIComponent(name)}`;
