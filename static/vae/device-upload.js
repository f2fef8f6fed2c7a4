// The preview is asked for in the background, since a page that loads anew forgets the chosen file.
const form = document.querySelector(".vae-device-upload form");
const report = document.getElementById("report");
let asking;
let accepted; // The choices whose preview is on show, and has no fault.

function choices() {
  const fields = [...form.elements].filter(({ name, type }) => name && type !== "hidden" && type !== "submit");
  return fields.map((field) => field.files?.[0] ?? field.value);
}

function fault(cause) {
  const line = { textContent: `There is no preview. ${cause}`, className: "vae-loss", role: "alert" };
  return [Object.assign(document.createElement("p"), line)];
}

async function ask(signal) {
  const body = new FormData(form);
  body.set("preview", "");
  try {
    const answer = await fetch(location.href, { method: "POST", body, signal });
    const fresh = new DOMParser().parseFromString(await answer.text(), "text/html").getElementById("report");
    if (fresh) return [...fresh.childNodes];
    return fault(answer.status === 413 ? "The file is too large." : answer.redirected ? "Log in again." : `The server answered ${answer.status}.`);
  } catch {
    return fault("The file is too large or has changed, or the server cannot be reached. Choose it again.");
  }
}

async function preview() {
  asking?.abort();
  const { signal } = (asking = new AbortController());
  const asked = choices();
  accepted = undefined;
  report.ariaBusy = "true";
  const lines = await ask(signal);
  if (signal.aborted) return;
  report.replaceChildren(...lines);
  report.ariaBusy = "false";
  if (!report.querySelector("[role=alert]")) accepted = asked;
}

form.addEventListener("change", () => form.elements.file.files.length && preview());
form.addEventListener("submit", (event) => {
  const isPreviewed = accepted && choices().every((choice, place) => choice === accepted[place]);
  if (isPreviewed && event.submitter?.name !== "preview") return;
  event.preventDefault(); // Nothing is loaded before its changes have been shown.
  preview();
  report.scrollIntoView({ block: "nearest" });
});
if (form.elements.file.files.length) preview(); // It was chosen before this script came.
