const GLIDE = 2000; // Milliseconds from one known position to the next.
const REACH = 8; // Pixels around a vehicle that count as pointing at it.
const MANY = 2000;
const WORLD = 256; // Its width in pixels at zoom 0.

/** The same meridian as `x`, on the copy of the world where it is nearest to `other`. */
const near = (x, other) => x + WORLD * Math.round((other - x) / WORLD);

/** Vehicles on one canvas. A Leaflet marker for each would be too slow for thousands. */
export class Fleet {
  constructor(map, focus) {
    this.map = map;
    this.focus = focus;
    this.vehicles = new Map();
    this.canvas = L.DomUtil.create("canvas", "", map.createPane("fleet"));
    map.getPane("fleet").style.zIndex = 450; // Over the shapes, and under labels and popups.
    this.since = 0;
    map.on("move resize", () => this.draw());
    this.glide();
  }

  /** Takes rows of key, ueId, latitude and longitude, and for each its heading, freshness and age. */
  update(rows, details) {
    const before = this.vehicles;
    this.vehicles = new Map(
      rows.map(([key, ueId, lat, lon], number) => {
        const [heading, fresh, age] = details[number];
        const to = this.map.project([lat, lon], 0);
        const from = before.get(key)?.now ?? to;
        return [key, { key, ueId, heading, fresh, age, to, from: { x: near(from.x, to.x), y: from.y }, now: to }];
      }),
    );
    this.since = performance.now();
    this.draw();
  }

  glide() {
    if (!document.hidden) this.draw();
    setTimeout(() => requestAnimationFrame(() => this.glide()), this.vehicles.size > MANY ? 500 : 40);
  }

  draw() {
    const size = this.map.getSize();
    const ratio = devicePixelRatio;
    Object.assign(this.canvas, { width: size.x * ratio, height: size.y * ratio }); // This also clears it.
    Object.assign(this.canvas.style, { width: `${size.x}px`, height: `${size.y}px` });
    L.DomUtil.setPosition(this.canvas, this.map.containerPointToLayerPoint([0, 0]));
    const pen = this.canvas.getContext("2d");
    pen.scale(ratio, ratio);
    const style = getComputedStyle(this.canvas);
    pen.fillStyle = style.getPropertyValue("--vae-vehicle");
    pen.strokeStyle = style.getPropertyValue("--vae-stale-vehicle");
    pen.lineWidth = 1.5;

    const share = Math.min((performance.now() - this.since) / GLIDE, 1);
    const scale = 2 ** this.map.getZoom();
    const corner = this.map.getPixelBounds().min;
    const middle = (corner.x + size.x / 2) / scale;
    for (const vehicle of this.vehicles.values()) {
      const { from, to } = vehicle;
      vehicle.now = { x: from.x + (to.x - from.x) * share, y: from.y + (to.y - from.y) * share };
      const x = (vehicle.x = near(vehicle.now.x, middle) * scale - corner.x);
      const y = (vehicle.y = vehicle.now.y * scale - corner.y);
      if (!vehicle.fresh) circle(pen, x, y, 3.5).stroke();
      else if (this.vehicles.size > MANY) pen.fillRect(x - 1.5, y - 1.5, 3, 3);
      else if (vehicle.heading === null) circle(pen, x, y, 3.5).fill();
      else arrow(pen, x, y, (vehicle.heading * Math.PI) / 180).fill();
      if (vehicle.key === this.focus) circle(pen, x, y, 10).stroke();
    }
  }

  at(point) {
    let nearest;
    let least = REACH;
    for (const vehicle of this.vehicles.values()) {
      const distance = Math.hypot(vehicle.x - point.x, vehicle.y - point.y);
      if (distance < least) [nearest, least] = [vehicle, distance];
    }
    return nearest;
  }
}

/** The angle runs clockwise from north. */
function arrow(pen, x, y, angle) {
  pen.beginPath();
  for (const [turn, length] of [[0, 7], [2.5, 6], [Math.PI, 2], [-2.5, 6]]) {
    pen.lineTo(x + length * Math.sin(angle + turn), y - length * Math.cos(angle + turn));
  }
  return pen;
}

function circle(pen, x, y, radius) {
  pen.beginPath();
  pen.arc(x, y, radius, 0, 2 * Math.PI);
  return pen;
}
