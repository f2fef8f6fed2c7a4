// The form is posted in the background, since a page that loads anew forgets the chosen file.
const MAX_LABELS = 30;
const MAX_UNASKED = 16 * 2 ** 20; // A larger file is sent again only when the button is pressed.

const form = document.getElementById("upload");
const report = document.getElementById("report");
const map = L.map("map", { attributionControl: false, zoomAnimation: false, zoomSnap: 0.5, maxZoom: 19 }).fitWorld();
L.control.scale({ imperial: false }).addTo(map);
const shapes = L.geoJSON(null, {
  style: ({ properties }) => ({ color: properties.replaces ? "#d97706" : "#3b82f6", weight: 1.5, fillOpacity: 0.15 }),
}).addTo(map);
let tiles, asking;

// Leaflet takes a string as HTML, and names come from the file.
const text = (tag, words, className = "") => Object.assign(document.createElement(tag), { textContent: words, className });

function draw() {
  const outlines = JSON.parse(document.getElementById("outlines")?.textContent ?? '{"features": []}');
  shapes.clearLayers().addData(outlines.features);
  if (outlines.tiles) tiles ??= L.tileLayer(outlines.tiles, { maxZoom: 19, noWrap: true, referrerPolicy: "origin" }).addTo(map);
  if (!outlines.features.length) return;
  map.fitBounds(shapes.getBounds(), { maxZoom: 17, padding: [20, 20], animate: false });
  const label = outlines.features.length > MAX_LABELS ? { sticky: true } : { permanent: true, direction: "center", className: "vae-label" };
  shapes.eachLayer((shape) => shape.bindTooltip(text("span", shape.feature.properties.name), label));
}

function show(...lines) {
  report.replaceChildren(...lines);
  report.ariaBusy = "false";
  draw();
}

/** Posts the form, and shows the answer's report. Once the areas are loaded, it goes on to their list. */
async function post(body, failure, signal) {
  report.ariaBusy = "true";
  try {
    // Following the redirect here would use up the list's message.
    const answer = await fetch(location.href, { method: "POST", body, signal, redirect: "manual" });
    const redirected = answer.type === "opaqueredirect";
    if (redirected && !body.has("preview") && (await isLoggedIn())) return location.assign(form.dataset.list);
    const page = new DOMParser().parseFromString(await answer.text(), "text/html");
    const fresh = page.getElementById("report");
    for (const { name, value } of page.querySelectorAll("#upload [type=hidden]")) if (form.elements[name]) form.elements[name].value = value;
    if (fresh) return show(...fresh.childNodes);
    const cause = answer.status === 413 ? "The files are too large." : redirected ? "Log in again." : `The server answered ${answer.status}.`;
    show(text("p", `${failure} ${cause}`, "vae-refused"));
  } catch {
    if (!signal?.aborted) show(text("p", `${failure} The files are too large or have changed, or the server cannot be reached.`, "vae-refused"));
  }
}

const isLoggedIn = async () => (await fetch(form.dataset.ping, { redirect: "manual" })).ok;

function preview() {
  asking?.abort();
  asking = new AbortController();
  const body = new FormData(form);
  body.set("preview", "");
  return post(body, "There is no preview.", asking.signal);
}

async function upload() {
  asking?.abort();
  const body = new FormData(form);
  form.inert = true; // Or a second click would load it again.
  await post(body, "The upload was not confirmed.");
  form.inert = report.ariaBusy === "true"; // It still is while the list opens.
  report.scrollIntoView({ block: "nearest" });
}

form.addEventListener("change", ({ target }) => {
  const files = [...form.elements.file.files];
  // The theme shows only the first file's name.
  if (target.name === "file") form.querySelector("[type=text]:disabled").value = files.map(({ name }) => name).join(", ");
  if (!files.length || target.name === "services") return;
  if (target.name === "file" || files.reduce((sum, file) => sum + file.size, 0) <= MAX_UNASKED) return preview();
  asking?.abort();
  show(text("p", "The options have changed. Press Preview to see the result."));
});
form.addEventListener("submit", (event) => {
  event.preventDefault();
  if (event.submitter?.name === "preview") preview();
  else if (!form.inert) upload();
});
addEventListener("pageshow", () => (form.inert = false)); // After Back.
draw();
if (form.elements.file.files.length) preview(); // It was chosen before this script came.
