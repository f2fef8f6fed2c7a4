import { Fleet } from "./fleet.js";
import { poll } from "./poll.js";

const MAX_LABELS = 30;
const options = JSON.parse(document.getElementById("map-options").textContent);
const map = L.map("map", { attributionControl: false, zoomAnimation: false, fadeAnimation: false, zoomSnap: 0.5, minZoom: 1, maxZoom: 19 });

if (options.focus) map.setView(options.focus.slice(2), 14);
else if (options.view.length) {
  const [west, south, east, north] = options.view;
  map.fitBounds([[south, west], [north, east]], { maxZoom: 14, padding: [40, 40] });
} else map.fitWorld();

L.control.scale({ imperial: false }).addTo(map);
if (options.tiles) L.tileLayer(options.tiles, { maxZoom: 19, referrerPolicy: "origin" }).addTo(map);

// Leaflet takes a string as HTML, and names come from clients.
const text = (name) => Object.assign(document.createElement("span"), { textContent: name });
const say = (id, count, noun, more) => {
  const rest = more ? ". Zoom in for the rest" : "";
  document.getElementById(id).textContent = `${count.toLocaleString("en")} ${noun}${count === 1 ? "" : "s"}${rest}`;
};
const inView = (layer) => () => `${layer}.json?bbox=${map.getBounds().toBBoxString()}`;

const fleet = new Fleet(map, options.focus?.[0]);
const shapes = L.geoJSON(null, {
  style: ({ properties }) => ({
    ...(properties.layer ? { color: properties.colour, dashArray: "6 4" } : { className: "vae-area" }),
    weight: 1,
    fillOpacity: 0.08,
  }),
}).addTo(map);
let drawn;

const refreshers = [
  poll(inView("vehicles"), 2, ({ vehicles, details, more }) => {
    fleet.update(vehicles, details);
    say("vehicles", vehicles.length, "vehicle", more);
    const stale = details.filter(([, fresh]) => !fresh).length;
    say("stale-vehicles", stale, "stale position");
    document.getElementById("stale-vehicles").hidden = !stale;
    if (!vehicles.length) document.getElementById("vehicles").append(" here. They appear once they send a position");
  }),
  poll(inView("shapes"), 10, ({ features, more }) => {
    const count = (layer) => features.filter(({ properties }) => properties.layer === layer).length;
    say("areas", count(undefined), "area", more);
    options.layers.forEach(({ noun }, number) => say(`layer-${number}`, count(noun), noun));
    if (drawn === (drawn = JSON.stringify(features))) return;
    shapes.clearLayers().addData(features);
    if (features.length > MAX_LABELS) return;
    shapes.eachLayer((shape) =>
      shape.bindTooltip(text(shape.feature.properties.name), { permanent: true, direction: "center", className: "vae-label" }),
    );
  }),
];
map.on("moveend", () => refreshers.forEach((refresh) => refresh()));

const describe = ({ ueId, fresh, age }) => `${ueId}, ${age} ago${fresh ? "" : " (stale)"}`;

function vehicleAt({ containerPoint }) {
  const vehicle = fleet.at(containerPoint);
  return vehicle && { name: describe(vehicle), url: `${options.devices}${vehicle.key}/change/` };
}

const shapeAt = ({ originalEvent }) =>
  shapes.getLayers().find((shape) => shape.getElement() === originalEvent.target)?.feature.properties;

// Each takes a mouse event, and gives a `name` to show, and a `url` or a `click` function. The first one wins.
const finders = [vehicleAt, shapeAt];

function target(event) {
  for (const find of finders) {
    const found = find(event);
    if (found) return found;
  }
}

const tip = L.tooltip({ direction: "top", offset: [0, -8] });
map.on("mousemove", (event) => {
  const found = target(event);
  map.getContainer().classList.toggle("vae-pointing", Boolean(found?.name));
  if (found?.name) tip.setLatLng(event.latlng).setContent(text(found.name)).openOn(map);
  else tip.close();
});
map.on("mouseout", () => tip.close());
map.on("click", (event) => {
  const found = target(event);
  tip.close();
  if (found?.click) found.click();
  else if (found) location.href = found.url;
});

for (const script of options.scripts) {
  (await import(script)).default({
    map,
    text,
    poll: (url, seconds, show) => refreshers[refreshers.push(poll(url, seconds, show)) - 1],
    overVehicles: (find) => finders.unshift(find),
    underVehicles: (find) => finders.splice(-1, 0, find),
  });
}
