const plots = JSON.parse(document.getElementById("plots").textContent);
const DRAWN_AT_ONCE = 3, MISSING_LEVEL = 65535, ERROR_HEIGHT = 130, INPUT_HEIGHT = 62, LABEL_HEIGHT = 18;
const CLASS_LETTERS = 7, MOST_CLASS_LABELS = 18;
const AXIS = { gridcolor: "#edf0f4", zeroline: false };
const OPTIONS = { responsive: true, displayModeBar: false, showTips: false, doubleClick: "reset" };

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

function across(y, line) {
  return { type: "line", xref: "paper", x0: 0, x1: 1, y0: y, y1: y, line };
}

// Room for the truth and the estimate, and for as much of the interval as does not flatten them.
function rangeOf(curves, interval) {
  const ends = (values) => values.reduce(([low, high], v) => (v === null ? [low, high] : [Math.min(low, v), Math.max(high, v)]), [Infinity, -Infinity]);
  const [low, high] = ends(curves), [lowest, highest] = ends([...curves, ...interval]), span = high - low;
  return span > 0 ? [Math.max(lowest, low - span / 3) - span / 30, Math.min(highest, high + span / 3) + span / 30] : undefined;
}

// A class sensor's axis spans its classes, and names those that have room.
function classAxis(classes) {
  if (!classes.length) return {};
  const low = classes[0][0], high = classes.at(-1)[0], room = (high - low) / MOST_CLASS_LABELS, named = [];
  for (const each of classes) if (!named.length || each[0] - named.at(-1)[0] >= room) named.push(each);
  const short = (name) => asText(name.length > CLASS_LETTERS ? name.slice(0, CLASS_LETTERS - 1) + "…" : name);
  return { range: [low - room, high + room], tickvals: named.map(([value]) => value), ticktext: named.map(([, name]) => short(name)), tickfont: { size: 10 } };
}

// What both plots of a sensor share. Their margins are fixed, so that their times line up.
function layoutOf(x, top, bottom) {
  return {
    margin: { l: 48, r: 6, t: top, b: bottom },
    font: { family: getComputedStyle(document.body).fontFamily, size: 12, color: "#5b6778" },
    hovermode: "x unified",
    xaxis: { ...AXIS, range: [-plots.period, x[x.length - 1] + plots.period] },
    shapes: plots.starts.map((tick) => ({ type: "line", x0: tick * plots.period, x1: tick * plots.period, yref: "paper", y0: 0, y1: 1, line: { color: "#a5adba", dash: "dot", width: 1 } })),
  };
}

// The error and the inputs, each in a row of its own.
function drawBelow(element, series, x, { value, low, high, truth }) {
  const less = (a, b) => a.map((v, i) => (v === null || b[i] === null ? null : v - b[i]));
  const curve = (name, y, color) => ({ name, x, y, mode: "lines", line: { color, width: 1.2 }, hovertemplate: "%{y:.4~g}" });
  const inUnit = (name, unit) => asText(unit ? `${name} in ${unit}` : name);
  const rows = series.inputs.map((input) => {
    const y = unpacked(input.levels, Uint16Array).map((level) => (level === MISSING_LEVEL ? null : input.low + level * input.step));
    return { label: inUnit(input.name, input.unit), height: INPUT_HEIGHT, traces: [curve(asText(input.name), y, "#3d4859")] };
  });
  const layout = { ...layoutOf(x, 0, 44), showlegend: false, hoversubplots: "axis", annotations: [] };
  const errors = less(value, truth);
  if (errors.some((error) => error !== null)) {
    const interval = { ...band(x, less(value, high), less(value, low)), mode: "none", fill: "toself", fillcolor: "rgba(29,95,209,0.15)", hoverinfo: "skip" };
    const label = `<b>${inUnit("error", series.unit)}</b>` + (series.limits.length ? ", and its limits" : "");
    const most = 1.1 * [...errors, ...series.limits].reduce((most, error) => Math.max(most, Math.abs(error)), 1e-30);
    rows.unshift({ label, height: ERROR_HEIGHT, range: [-most, most], traces: [interval, curve("error", errors, "#c43020")] });
    layout.shapes.push(...series.limits.map((limit) => across(limit, { color: "#18212f", dash: "dash", width: 1 })));
  }
  const total = rows.reduce((sum, row) => sum + row.height, 0), axisOf = (number) => (number ? number + 1 : "");
  let top = total;
  const traces = rows.flatMap((row, number) => {
    const domain = [(top - row.height + 2) / total, (top - LABEL_HEIGHT) / total];
    layout["yaxis" + axisOf(number)] = { ...AXIS, domain, range: row.range, fixedrange: true, nticks: row.height > INPUT_HEIGHT ? 6 : 3, tickfont: { size: 10 } };
    layout.annotations.push({ text: row.label, xref: "paper", yref: "paper", x: 0, y: domain[1], xanchor: "left", yanchor: "bottom", showarrow: false, borderpad: 0 });
    top -= row.height;
    return row.traces.map((trace) => ({ ...trace, yaxis: "y" + axisOf(number) }));
  });
  Object.assign(layout.xaxis, { anchor: "y" + axisOf(rows.length - 1), title: { text: "seconds of replay", standoff: 4 } });
  Plotly.newPlot(element, traces, layout, OPTIONS);
}

function follow(leader, follower) {
  leader.on("plotly_relayout", () => {
    const range = leader.layout.xaxis.range;
    if (String(range) !== String(follower.layout.xaxis.range)) Plotly.relayout(follower, { "xaxis.range": [...range] });
  });
}

function draw(index) {
  const element = document.getElementById("plot" + index), series = plots.series[index];
  if (element.data) return element;
  const values = (packed) => unpacked(packed, Float32Array).map((v) => (Number.isNaN(v) ? null : v + series.origin));
  const ticks = unpacked(series.ticks, Uint32Array), x = ticks.map((tick) => tick * plots.period);
  const marked = episodes(series.marks);
  const line = (name, y, color, width) => ({ name, x, y, mode: "lines", line: { color, width }, hovertemplate: "%{y:.5~g}" });
  const [value, low, high, truth] = [series.value, series.low, series.high, series.truth].map(values);
  const text = labels(ticks, unpacked(series.status, Uint8Array), marked);
  const lone = truth.map((v, i) => (v !== null && (truth[i - 1] ?? null) === null && (truth[i + 1] ?? null) === null ? i : -1)).filter((i) => i >= 0);
  const layout = layoutOf(x, 30, 6);
  Plotly.newPlot(element, [
    { name: "interval", ...band(x, low, high), mode: "none", fill: "toself", fillcolor: "rgba(29,95,209,0.2)", hoverinfo: "skip" },
    { ...line("truth", truth, "#e8710a", 2), legendgroup: "truth" },
    { x: lone.map((i) => x[i]), y: lone.map((i) => truth[i]), mode: "markers", marker: { color: "#e8710a", size: 4 }, legendgroup: "truth", showlegend: false, hoverinfo: "skip" },
    { ...line("estimate", value, "#1d5fd1", 1.2), text, hovertemplate: "%{y:.5~g} (%{text})" },
    ...series.others.map((other, i) => line(other.name, values(other.values), ["#8a63c9", "#2b9a7a"][i], 1)),
    { ...line("linear model", values(series.linear), "#7a8494", 1), visible: "legendonly" },
    { name: "mean", x: [0, x[x.length - 1]], y: [series.origin, series.origin], mode: "lines", line: { color: "#7a8494", dash: "dash", width: 1 }, visible: "legendonly" },
    ...strips(marked),
  ], {
    ...layout,
    legend: { orientation: "h", x: 0, y: 1, yanchor: "bottom", traceorder: "normal" },
    barmode: "overlay",
    xaxis: { ...layout.xaxis, anchor: "y2", showticklabels: false },
    yaxis: { ...AXIS, domain: [0.09, 1], range: rangeOf([...truth, ...value], [...low, ...high]), ...classAxis(series.classes) },
    yaxis2: { ...AXIS, domain: [0, 0.055], range: [0, 1], fixedrange: true, showgrid: false, tickvals: [0.5], ticktext: ["not ok"] },
  }, OPTIONS);
  const below = document.getElementById("below" + index);
  drawBelow(below, series, x, { value, low, high, truth });
  follow(element, below);
  follow(below, element);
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
    element.scrollIntoView({ behavior: "smooth", block: "start" });
  });
}
