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

// Plotly reads markup in its labels, and the reasons hold names of the user's.
function asText(text) {
  return text.replaceAll("&", "&amp;").replaceAll("<", "&lt;").replaceAll(">", "&gt;");
}

// The times at which the status was not ok, in their order.
function episodes(marks) {
  const rows = unpacked(marks.rows, Uint32Array), found = [];
  for (let i = 0; i < rows.length; i += 4) {
    const [start, ticks, status, reason] = rows.slice(i, i + 4);
    found.push({ start, ticks, status: plots.statuses[status], reason: asText(marks.reasons[reason]).replaceAll(", ", ",<br>") });
  }
  return found;
}

function colorOf(status) {
  return getComputedStyle(document.querySelector(".legend ." + status)).backgroundColor;
}

// A bar for each episode. Its outline keeps even a single tick visible.
function strips(marked) {
  return plots.statuses.flatMap((status) => {
    const own = marked.filter((episode) => episode.status === status);
    if (!own.length) return [];
    const color = colorOf(status);
    return {
      type: "bar", name: status, yaxis: "y2", showlegend: false, marker: { color, line: { color, width: 1.5 } },
      x: own.map((episode) => (episode.start + (episode.ticks - 1) / 2) * plots.period),
      y: own.map(() => 1),
      width: own.map((episode) => episode.ticks * plots.period),
      hovertext: own.map((episode) => episode.reason),
      hovertemplate: "%{hovertext}",
    };
  });
}

// Each plotted tick's status, with its reason where that is marked.
function labels(ticks, statuses, marked) {
  let next = 0;
  return ticks.map((tick, i) => {
    while (next < marked.length && marked[next].start + marked[next].ticks <= tick) next++;
    const status = plots.statuses[statuses[i]], episode = marked[next];
    return episode && episode.start <= tick ? `${status}:<br>${episode.reason}` : status;
  });
}

function draw(index) {
  const element = document.getElementById("plot" + index), series = plots.series[index];
  if (element.data) return element;
  const values = (name) => unpacked(series[name], Float32Array).map((v) => (Number.isNaN(v) ? null : v + series.origin));
  const ticks = unpacked(series.ticks, Uint32Array), x = ticks.map((tick) => tick * plots.period);
  const marked = episodes(series.marks);
  const line = (name, y, color, width) => ({ name, x, y, mode: "lines", line: { color, width }, hovertemplate: "%{y:.5~g}" });
  const truth = values("truth"), text = labels(ticks, unpacked(series.status, Uint8Array), marked);
  const lone = truth.map((v, i) => (v !== null && (truth[i - 1] ?? null) === null && (truth[i + 1] ?? null) === null ? i : -1)).filter((i) => i >= 0);
  const axis = { gridcolor: "#edf0f4", zeroline: false, automargin: true };
  Plotly.newPlot(element, [
    { name: "interval", ...band(x, values("low"), values("high")), mode: "none", fill: "toself", fillcolor: "rgba(29,95,209,0.2)", hoverinfo: "skip" },
    { ...line("truth", truth, "#e8710a", 2), legendgroup: "truth" },
    { x: lone.map((i) => x[i]), y: lone.map((i) => truth[i]), mode: "markers", marker: { color: "#e8710a", size: 4 }, legendgroup: "truth", showlegend: false, hoverinfo: "skip" },
    { ...line("estimate", values("value"), "#1d5fd1", 1.2), text, hovertemplate: "%{y:.5~g} (%{text})" },
    { ...line("linear model", values("linear"), "#7a8494", 1), visible: "legendonly" },
    { name: "mean", x: [0, x[x.length - 1]], y: [series.origin, series.origin], mode: "lines", line: { color: "#7a8494", dash: "dash", width: 1 }, visible: "legendonly" },
    ...strips(marked),
  ], {
    margin: { l: 10, r: 6, t: 30, b: 10 },
    font: { family: getComputedStyle(document.body).fontFamily, size: 12, color: "#5b6778" },
    legend: { orientation: "h", x: 0, y: 1, yanchor: "bottom", traceorder: "normal" },
    hovermode: "x unified",
    barmode: "overlay",
    xaxis: { ...axis, anchor: "y2", range: [-plots.period, x[x.length - 1] + plots.period], title: { text: "seconds of replay" } },
    yaxis: { ...axis, domain: [0.09, 1] },
    yaxis2: { ...axis, domain: [0, 0.055], range: [0, 1], fixedrange: true, showgrid: false, tickvals: [0.5], ticktext: ["not ok"] },
    shapes: plots.starts.map((tick) => ({ type: "line", x0: tick * plots.period, x1: tick * plots.period, yref: "paper", y0: 0, y1: 1, line: { color: "#a5adba", dash: "dot", width: 1 } })),
  }, { responsive: true, displayModeBar: false, showTips: false, doubleClick: "reset" });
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
    const ticks = Number(button.dataset.ticks ?? 0), margin = Math.max(100, ticks / 10);
    Plotly.relayout(element, { "xaxis.range": [(tick - margin) * plots.period, (tick + ticks + margin) * plots.period] });
    element.scrollIntoView({ behavior: "smooth", block: "center" });
  });
}
