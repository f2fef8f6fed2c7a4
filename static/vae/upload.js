// The preview is asked for in the background, since a page that loads anew forgets the chosen file.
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

async function preview() {
  asking?.abort();
  const { signal } = (asking = new AbortController());
  const body = new FormData(form);
  body.set("preview", "");
  report.ariaBusy = "true";
  try {
    const answer = await fetch(location.href, { method: "POST", body, signal });
    const fresh = new DOMParser().parseFromString(await answer.text(), "text/html").getElementById("report");
    if (fresh) return show(...fresh.childNodes);
    const cause = answer.status === 413 ? "The files are too large." : answer.redirected ? "Log in again." : `The server answered ${answer.status}.`;
    show(text("p", `There is no preview. ${cause}`, "vae-refused"));
  } catch {
    if (!signal.aborted) show(text("p", "There is no preview. The files are too large or have changed, or the server cannot be reached.", "vae-refused"));
  }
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
  if (event.submitter?.name !== "preview") return;
  event.preventDefault();
  preview();
});
draw();
if (form.elements.file.files.length) preview(); // It was chosen before this script came.
