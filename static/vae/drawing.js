const EARTH = 6371008.8; // Its mean radius, in metres.
const STEPS = 72;
const MAX_CORNERS = 15; // Of a 3GPP polygon.
const RADIANS = Math.PI / 180;

/** The outline of a circle on the globe. Leaflet's own circle is wrong when it is large. */
export function ring({ lat, lng }, radius) {
  const [north, reach] = [lat * RADIANS, radius / EARTH];
  const { sin, cos, asin, atan2, PI } = Math;
  const start = lat > 0 ? 0 : PI; // Towards the nearer pole, where a circle around that pole is cut open.
  const points = Array.from({ length: STEPS + 1 }, (_, step) => {
    const bearing = start + 1e-9 + ((2 * PI - 2e-9) * step) / STEPS;
    const height = sin(north) * cos(reach) + cos(north) * sin(reach) * cos(bearing);
    const turn = atan2(sin(bearing) * sin(reach), cos(north) * cos(reach) - sin(north) * sin(reach) * cos(bearing));
    return [asin(height) / RADIANS, lng + turn / RADIANS];
  });
  if (Math.abs(north) + reach < PI / 2) return points;
  return [...points, [Math.sign(lat) * 90, points.at(-1)[1]], [Math.sign(lat) * 90, points[0][1]]];
}

/** A circle or polygon that the user is drawing. It calls `changed` after each change. */
export class Drawing {
  constructor(map, changed) {
    this.map = map;
    this.changed = changed;
    this.layers = L.layerGroup().addTo(map);
    map.on("mousemove", ({ latlng }) => this.kind && this.show(latlng));
    map.on("mouseout", () => this.kind && this.show());
  }

  /** "circle" or "polygon". Without one, it stops. */
  start(kind) {
    Object.assign(this, { kind, points: [], radius: 0 });
    this.map.getContainer().classList.toggle("vae-drawing", Boolean(kind));
    this.map.doubleClickZoom[kind ? "disable" : "enable"]();
    this.update();
  }

  add(point) {
    const pixels = (other) => this.map.latLngToLayerPoint(other).distanceTo(this.map.latLngToLayerPoint(point));
    if (this.points.some((other) => pixels(other) < 5)) return; // A double click, or one that closes the outline.
    if (this.kind === "circle" && this.points.length) this.radius = this.reach(point);
    else if (this.points.length < MAX_CORNERS) this.points.push(point);
    this.update();
  }

  undo() {
    if (this.radius && this.points.length) this.radius = 0;
    else this.points.pop();
    this.update();
  }

  resize(radius) {
    this.radius = Math.max(radius, 0) || 0;
    this.update();
  }

  reach(point) {
    return Math.max(Math.round(this.points[0].distanceTo(point)), 1);
  }

  get hint() {
    const count = this.points.length;
    if (this.kind === "circle") return !count ? "Click its centre" : this.radius ? "Send to this circle" : "Click its edge";
    if (count === MAX_CORNERS) return `Send to this polygon. It can have no more than ${MAX_CORNERS} corners`;
    return count < 3 ? "Click its corners, in order" : "Add corners, or send to this polygon";
  }

  /** As a 3GPP GeographicArea, once it is whole. */
  get area() {
    const points = this.points.map((point) => ({ lat: +point.lat.toFixed(6), lon: +point.wrap().lng.toFixed(6) }));
    if (this.kind === "polygon") return points.length < 3 ? null : { shape: "POLYGON", pointList: points };
    return points.length && this.radius ? { shape: "POINT_UNCERTAINTY_CIRCLE", point: points[0], uncertainty: this.radius } : null;
  }

  update() {
    this.show();
    this.changed();
  }

  show(pointer) {
    const style = { className: "vae-draft", interactive: false, pane: "hazards", smoothFactor: 0.1 };
    this.layers.clearLayers();
    if (!this.points.length) return;
    const outline =
      this.kind === "circle"
        ? ring(this.points[0], this.radius || (pointer ? this.reach(pointer) : 0))
        : [...this.points, ...(pointer && this.points.length < MAX_CORNERS ? [pointer] : [])];
    L.polygon(outline, style).addTo(this.layers);
    for (const point of this.points) L.circleMarker(point, { ...style, radius: 3, fillOpacity: 1 }).addTo(this.layers);
  }
}
