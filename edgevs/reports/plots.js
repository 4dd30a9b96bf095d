// Plotly reads markup in its labels, so no text of the user's is ever given to it.
const plots = JSON.parse(document.getElementById("plots").textContent);
const DRAWN_AT_ONCE = 12;

function unpacked(text, Type) {
  return Array.from(new Type(Uint8Array.from(atob(text), (letter) => letter.charCodeAt(0)).buffer));
}

// The interval as one closed outline for each stretch without a hole.
function band(times, low, high) {
  const x = [], y = [];
  for (let start = 0, stop = 0; start < times.length; start = stop + 1) {
    for (stop = start; stop < times.length && low[stop] !== null; stop++);
    for (let i = start; i < stop; i++) { x.push(times[i]); y.push(high[i]); }
    for (let i = stop - 1; i >= start; i--) { x.push(times[i]); y.push(low[i]); }
    if (stop > start) { x.push(null); y.push(null); }
  }
  return { x, y };
}

function draw(index) {
  const element = document.getElementById("plot" + index), series = plots.series[index];
  if (element.data) return element;
  const values = (name) => unpacked(series[name], Float32Array).map((v) => (Number.isNaN(v) ? null : v + series.origin));
  const x = unpacked(series.ticks, Uint32Array).map((tick) => tick * plots.period);
  const line = (name, y, color, width) => ({ name, x, y, mode: "lines", line: { color, width }, hovertemplate: "%{y:.5~g}" });
  const truth = values("truth"), text = unpacked(series.status, Uint8Array).map((status) => plots.statuses[status]);
  const lone = truth.map((v, i) => (v !== null && (truth[i - 1] ?? null) === null && (truth[i + 1] ?? null) === null ? i : -1)).filter((i) => i >= 0);
  const axis = { gridcolor: "#edf0f4", zeroline: false, automargin: true };
  Plotly.newPlot(element, [
    { name: "interval", ...band(x, values("low"), values("high")), mode: "none", fill: "toself", fillcolor: "rgba(29,95,209,0.2)", hoverinfo: "skip" },
    { ...line("truth", truth, "#e8710a", 2), legendgroup: "truth" },
    { x: lone.map((i) => x[i]), y: lone.map((i) => truth[i]), mode: "markers", marker: { color: "#e8710a", size: 4 }, legendgroup: "truth", showlegend: false, hoverinfo: "skip" },
    { ...line("estimate", values("value"), "#1d5fd1", 1.2), text, hovertemplate: "%{y:.5~g} (%{text})" },
    { ...line("linear model", values("linear"), "#7a8494", 1), visible: "legendonly" },
    { name: "mean", x: [0, x[x.length - 1]], y: [series.origin, series.origin], mode: "lines", line: { color: "#7a8494", dash: "dash", width: 1 }, visible: "legendonly" },
  ], {
    margin: { l: 10, r: 6, t: 30, b: 10 },
    font: { family: getComputedStyle(document.body).fontFamily, size: 12, color: "#5b6778" },
    legend: { orientation: "h", x: 0, y: 1, yanchor: "bottom", traceorder: "normal" },
    hovermode: "x unified",
    xaxis: { ...axis, title: { text: "seconds of replay" } },
    yaxis: axis,
    shapes: plots.starts.map((tick) => ({ type: "line", x0: tick * plots.period, x1: tick * plots.period, yref: "paper", y0: 0, y1: 1, line: { color: "#a5adba", dash: "dot", width: 1 } })),
  }, { responsive: true, displayModeBar: false, showTips: false });
  return element;
}

const nearing = new IntersectionObserver(
  (entries) => entries.filter((entry) => entry.isIntersecting).forEach((entry) => draw(Number(entry.target.id.slice(4)))),
  { rootMargin: "800px" },
);
plots.series.forEach((_, index) => (index < DRAWN_AT_ONCE ? draw(index) : nearing.observe(document.getElementById("plot" + index))));
addEventListener("beforeprint", () => plots.series.forEach((_, index) => draw(index)));

for (const button of document.querySelectorAll("button[data-tick]")) {
  button.addEventListener("click", () => {
    const element = draw(button.dataset.plot), tick = Number(button.dataset.tick);
    Plotly.relayout(element, { "xaxis.range": [(tick - 100) * plots.period, (tick + 100) * plots.period] });
    element.scrollIntoView({ behavior: "smooth", block: "center" });
  });
}
