import { Drawing, ring } from "./drawing.js";

const MAX_LABELS = 12;
const MAX_OPENED = 5; // Of those that lie on one spot.
const tools = document.getElementById("hazard-tools");
const status = tools.querySelector("[role=status]");
let fading;
let submission = Math.random(); // The server takes equal requests for one. This tells it of a second, equal hazard.

const counted = (count, noun) => `${count.toLocaleString("en")} ${noun}${count === 1 ? "" : "s"}`;

function progress({ secondsLeft, vehicles }) {
  const [unit, size] = [["d", 86400], ["h", 3600], ["min", 60]].find(([, size]) => secondsLeft >= 2 * size) ?? ["s", 1];
  return `${Math.round(secondsLeft / size)} ${unit} left, ${counted(vehicles, "vehicle")}`;
}

/** Posts a form, and shows the outcome or the errors. Returns whether it was done. */
async function submit(form, url, alert, more = {}) {
  const button = form.querySelector("[type=submit]");
  const csrfmiddlewaretoken = tools.querySelector("[name=csrfmiddlewaretoken]").value;
  const body = new URLSearchParams([...new FormData(form), ...Object.entries({ ...more, csrfmiddlewaretoken, submission })]);
  let answer = { errors: ["The server did not answer, or your login has ended. Check the map before you try again."] };
  button.disabled = true;
  try {
    const response = await fetch(url, { method: "POST", body, redirect: "error", signal: AbortSignal.timeout(15_000) });
    if (response.headers.get("Content-Type")?.includes("json")) answer = await response.json();
    else if (response.status === 403) answer.errors = ["You may not do this, or your login has changed. Load the page again."];
    else if (response.status === 413) answer.errors = [await response.text()];
  } catch {} // `answer` says so.
  button.disabled = false;
  alert.textContent = answer.done ? "" : (answer.errors ?? [answer.detail]).join("\n");
  if (answer.done) {
    submission = Math.random();
    status.textContent = answer.done;
    clearTimeout(fading);
    fading = setTimeout(() => (status.textContent = ""), 8000);
  }
  return Boolean(answer.done);
}

function offerDrawing({ map, overVehicles }, sent) {
  const form = tools.querySelector("form");
  const fields = form.elements;
  const buttons = tools.querySelectorAll("nav button");
  const alert = form.querySelector("[role=alert]");
  const drawing = new Drawing(map, show);

  function show() {
    form.hidden = !drawing.kind;
    form.querySelector("h2").textContent = drawing.hint;
    form.querySelector("[type=submit]").disabled = !drawing.area;
    form.classList.toggle("vae-unfinished", !drawing.area); // On a phone it would hide the map.
    fields.undo.disabled = !drawing.points.length;
    if (drawing.radius !== (fields.radius.valueAsNumber || 0)) fields.radius.value = drawing.radius || "";
    for (const button of buttons) button.setAttribute("aria-pressed", button.value === drawing.kind);
    for (const label of form.querySelectorAll("[data-for]")) {
      label.hidden = !label.dataset.for.split(" ").some((each) => [drawing.kind, fields.content.value].includes(each));
    }
    alert.textContent = "";
  }

  for (const button of buttons) {
    button.onclick = () => {
      map.closePopup();
      drawing.start(button.value === drawing.kind ? undefined : button.value);
    };
  }
  overVehicles(({ latlng }) => drawing.kind && { click: () => drawing.add(latlng) });
  fields.content.onchange = show;
  fields.radius.oninput = () => drawing.resize(fields.radius.valueAsNumber);
  fields.undo.onclick = () => drawing.undo();
  fields.cancel.onclick = () => drawing.start();
  addEventListener("keydown", ({ key }) => key === "Escape" && drawing.start());
  form.onsubmit = async (event) => {
    event.preventDefault();
    if (!(await submit(form, "hazards/send/", alert, { area: JSON.stringify(drawing.area) }))) return;
    drawing.start();
    sent();
  };
}

export default function (page) {
  const { map, text, poll, underVehicles } = page;
  const legend = Object.assign(document.createElement("span"), { id: "hazards", className: "vae-hazards" });
  document.getElementById("areas").before(legend);
  map.createPane("hazards").style.zIndex = 420; // Over the areas, and under the vehicles.
  const labels = L.layerGroup().addTo(map);
  const popup = L.popup({ minWidth: 290, maxWidth: 290, maxHeight: 400, closeOnClick: false });
  const drawn = new Map(); // By geometry: its layer. Only what has changed is drawn again.
  let ids = new Map(); // By SVG path: the hazards that have this shape, the newest first.
  let details = new Map();
  let cards = new Map(); // By hazard: its part of the popup.

  function draw(geometry) {
    const style = { className: "vae-hazard", pane: "hazards", smoothFactor: 0.1 };
    if (geometry.radius) return L.polygon(ring(L.GeoJSON.coordsToLatLng(geometry.coordinates), geometry.radius), style);
    return L.polygon(L.GeoJSON.coordsToLatLngs(geometry.coordinates, geometry.type === "Polygon" ? 1 : 2), style);
  }

  function label(layer, [newest, ...others]) {
    const content = text(progress(details.get(newest)) + (others.length ? `, and ${others.length} more here` : ""));
    content.prepend(Object.assign(document.createElement("b"), { textContent: details.get(newest).says }));
    const top = layer.getLatLngs().flat(2).reduce((a, b) => (b.lat > a.lat ? b : a));
    const view = map.getBounds().pad(-0.08);
    const within = (value, least, most) => Math.min(Math.max(value, least), most);
    const place = [within(top.lat, view.getSouth(), view.getNorth()), within(top.lng, view.getWest(), view.getEast())];
    const box = (tip) => tip.getElement().getBoundingClientRect();
    const taken = labels.getLayers().map(box);
    const tip = L.tooltip(place, { content, permanent: true, direction: "top", className: "vae-hazard-label" }).addTo(labels);
    const { left, right, top: upper, bottom } = box(tip);
    if (taken.some((it) => it.left < right && left < it.right && it.top < bottom && upper < it.bottom)) labels.removeLayer(tip);
  }

  function fillCards() {
    for (const [id, card] of cards) {
      const hazard = details.get(id);
      card.querySelector("form").hidden = !hazard?.mayWithdraw;
      card.querySelector("[data-is=progress]").textContent = hazard ? progress(hazard) : card.dataset.asked ? "It has ended." : "Loading";
      if (!hazard) continue;
      Object.assign(card.querySelector("a"), { href: hazard.url, textContent: hazard.says });
      card.querySelector("[data-is=origin]").textContent = `Service ${hazard.service}, from ${hazard.sender}`;
    }
  }

  function newCard(id) {
    const card = document.getElementById("hazard-card").content.firstElementChild.cloneNode(true);
    card.querySelector("form").onsubmit = async (event) => {
      event.preventDefault();
      if (await submit(event.target, `hazards/${id}/withdraw/`, card.querySelector("[role=alert]"))) popup.close();
      refresh();
    };
    return card;
  }

  function open(found, place) {
    popup.close();
    cards = new Map(found.slice(0, MAX_OPENED).map((id) => [id, newCard(id)]));
    const content = document.createElement("div");
    content.append(...cards.values());
    if (found.length > MAX_OPENED) content.append(text(`${found.length - MAX_OPENED} older ones lie here too.`));
    fillCards();
    popup.setLatLng(place).setContent(content).openOn(map);
    refresh();
  }

  const url = () => `hazards/live.json?bbox=${map.getBounds().toBBoxString()}${[...cards.keys()].map((id) => `&open=${id}`).join("")}`;
  const refresh = poll(url, 2, (data) => {
    const rest = data.count > data.hazards.length ? ". Zoom in for all but the newest" : "";
    legend.textContent = counted(data.count, "hazard") + rest;
    details = new Map(data.details.map((each) => [each.id, each]));

    const keys = new Map(data.shapes.map(([geoId, geometry]) => [geoId, JSON.stringify(geometry)]));
    const wanted = new Set(keys.values());
    for (const [key, layer] of drawn) if (!wanted.has(key) && drawn.delete(key)) layer.remove();
    for (const key of wanted) if (!drawn.has(key)) drawn.set(key, draw(JSON.parse(key)).addTo(map));
    ids = new Map([...drawn.values()].map((layer) => [layer.getElement(), []]));
    for (const [id, geoId] of data.hazards) ids.get(drawn.get(keys.get(geoId)).getElement()).push(id);

    labels.clearLayers();
    for (const layer of drawn.size > MAX_LABELS ? [] : [...drawn.values()].reverse()) {
      if (details.has(ids.get(layer.getElement())[0])) label(layer, ids.get(layer.getElement()));
    }
    for (const card of cards.values()) card.dataset.asked = "yes";
    fillCards();
  });

  popup.on("remove", () => cards.clear());
  map.on("preclick", () => popup.close());
  underVehicles(({ originalEvent: { clientX, clientY, target }, latlng }) => {
    if (!ids.has(target)) return;
    const found = document.elementsFromPoint(clientX, clientY).flatMap((path) => ids.get(path) ?? []);
    const hazard = found.length === 1 && details.get(found[0]);
    const name = hazard ? `${hazard.says}: ${progress(hazard)}` : `${counted(found.length, "hazard")}. Click to see`;
    return { name, click: () => open(found.sort((a, b) => b - a), latlng) };
  });
  if (tools.querySelector("form")) offerDrawing(page, refresh);
}
