import { poll } from "./poll.js";

const COLOURS = ["#3b82f6", "#f59e0b", "#10b981"];
const root = document.getElementById("dashboard");
const grid = { color: "#94a3b830" };
const ticks = { color: "#8590a2", maxTicksLimit: 5, maxRotation: 0, autoSkipPadding: 24 };

function keepPowersOfTen(axis) {
  axis.ticks = axis.ticks.filter(({ value }) => Number.isInteger(Math.log10(value)));
}

const charts = [...root.querySelectorAll(".vae-chart")].map((card) => {
  const datasets = [...card.querySelectorAll("[data-column]")].map((link, number) => {
    const { column } = link.dataset;
    const p95 = column.endsWith("_p95"); // Dashed, in its median's colour.
    const colour = COLOURS[p95 ? number % 2 : number];
    link.style.setProperty("--tone", colour);
    link.style.setProperty("--dash", p95 ? "dotted" : "solid");
    return { column, label: link.textContent, borderColor: colour, backgroundColor: colour, borderDash: p95 ? [3, 3] : [] };
  });
  // On a linear scale, one retried message would flatten all other latencies.
  const scale = datasets[0].column.endsWith("_p50")
    ? { type: "logarithmic", min: 1, afterBuildTicks: keepPowersOfTen, ticks: { color: ticks.color } }
    : { beginAtZero: true, ticks };
  return new Chart(card.querySelector("canvas"), {
    type: "line",
    data: { datasets },
    options: {
      animation: false,
      maintainAspectRatio: false,
      spanGaps: 3, // A longer gap means that no worker took samples.
      interaction: { mode: "nearest", axis: "x", intersect: false },
      elements: { line: { borderWidth: 1.5 }, point: { radius: 1 } },
      plugins: { legend: { display: false } },
      scales: { x: { grid: { display: false }, ticks }, y: { grid, ...scale } },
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
    for (const line of chart.data.datasets) {
      // A null would break the line, whatever spanGaps says.
      line.data = series[line.column].flatMap((y, step) => (y === null ? [] : { x: chart.data.labels[step], y }));
    }
    chart.update();
  }
});
root.addEventListener("change", refresh);
