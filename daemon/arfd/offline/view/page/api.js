// Asking the server.

/** Throws an Error whose message is for the user. */
export async function ask(name, fields = {}) {
  const response = await fetch(`api/${name}`, { method: "POST", body: JSON.stringify(fields) }).catch(() => {
    throw new Error("arfd view does not answer. Start it again on the same port, and keep this tab open.");
  });
  if (response.ok) return response.json();
  throw new Error(response.status === 400 ? (await response.json()).error : await response.text());
}
