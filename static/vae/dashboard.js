import { poll } from "./poll.js";

const COLOURS = ["#3b82f6", "#f59e0b", "#10b981"];
const root = document.getElementById("dashboard");
const grid = { color: "#94a3b830" };
const ticks = { color: "#8590a2", maxTicksLimit: 5, maxRotation: 0, autoSkipPadding: 16 };

const charts = [...root.querySelectorAll(".vae-chart")].map((card) => {
  const datasets = [...card.querySelectorAll("[data-column]")].map((link, number) => {
    const { column } = link.dataset;
    const p95 = column.endsWith("_p95"); // Dashed, in its median's colour.
    const colour = COLOURS[p95 ? number % 2 : number];
    link.style.setProperty("--tone", colour);
    link.style.setProperty("--dash", p95 ? "dotted" : "solid");
    return { column, label: link.textContent, borderColor: colour, backgroundColor: colour, borderDash: p95 ? [3, 3] : [] };
  });
  return new Chart(card.querySelector("canvas"), {
    type: "line",
    data: { datasets },
    options: {
      animation: false,
      maintainAspectRatio: false,
      spanGaps: 3, // A longer gap means that no worker took samples.
      interaction: { mode: "index", intersect: false },
      elements: { line: { borderWidth: 1.5 }, point: { radius: 1 } },
      plugins: { legend: { display: false } },
      scales: { x: { grid: { display: false }, ticks }, y: { beginAtZero: true, grid, ticks } },
    },
  });
});

const shown = {};
const url = () => `${root.dataset.url}?${new URLSearchParams({ window: root.querySelector(":checked").value })}`;

const refresh = poll(url, 3, ({ parts, series }) => {
  for (const [id, html] of Object.entries(parts)) {
    // The server has escaped it, as it has the rest of the page.
    if (shown[id] !== html) document.getElementById(id).innerHTML = shown[id] = html;
  }
  for (const chart of charts) {
    chart.data.labels = series.at.map((time) => new Date(time).toISOString().slice(11, 19));
    for (const line of chart.data.datasets) line.data = series[line.column];
    chart.update();
  }
});
root.addEventListener("change", refresh);
