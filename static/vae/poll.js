const failing = new Set();

/** Fetches `url()` every `seconds` while the page is visible. Returns a function that fetches it now. */
export function poll(url, seconds, show) {
  let timer;
  let turn = 0;

  async function refresh() {
    clearTimeout(timer);
    const own = ++turn;
    if (!document.hidden) {
      try {
        const response = await fetch(url(), { redirect: "error", signal: AbortSignal.timeout(15_000) });
        const data = await response.json();
        if (own === turn) show(data);
        failing.delete(refresh);
      } catch {
        failing.add(refresh);
      }
      const notice = document.getElementById("stale");
      notice.textContent = "This page is out of date: the server does not answer, or your login has ended.";
      notice.hidden = !failing.size;
    }
    if (own === turn) timer = setTimeout(refresh, seconds * 1000);
  }

  refresh();
  return refresh;
}
