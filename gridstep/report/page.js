"use strict";
const data = JSON.parse(document.getElementById("data").textContent);
const config = { responsive: true, displaylogo: false, doubleClick: "autosize", modeBarButtons: [["zoom2d", "pan2d", "autoScale2d", "toImage"]] };
const colours = ["#0072b2", "#d55e00", "#009e73", "#56b4e9", "#e69f00", "#7fcdb8", "#cc79a7", "#555555"];
// One width for all plots, so that their time axes line up.
const longestName = Math.max(17, ...data.plots.map((plot) => Math.max(...plot.traces.map((trace) => trace.name.length))));
const legendWidth = Math.min(65 + 7 * longestName, 360);

function numbers(base64) {
  const text = atob(base64);
  const bytes = new Uint8Array(text.length);
  for (let i = 0; i < text.length; i++) bytes[i] = text.charCodeAt(i);
  return new Float64Array(bytes.buffer);
}

// Plotly reads tags in its labels.
function plain(text) {
  return text.replaceAll("&", "&amp;").replaceAll("<", "&lt;");
}

function layout(xaxis, yaxis) {
  return {
    xaxis, yaxis, colorway: colours, showlegend: true, font: { size: 12 },
    margin: { l: 70, r: legendWidth, t: 22, b: 38, autoexpand: false },
  };
}

function drawWaveforms() {
  const panels = [...document.querySelectorAll(".waveform")];
  let following = false;
  panels.forEach((panel, index) => {
    const plot = data.plots[index];
    const traces = plot.traces.map((trace) => ({
      name: plain(trace.name), x: numbers(trace.t), y: numbers(trace.values), mode: "lines", line: { width: 1.2 },
    }));
    const yaxis = { title: { text: plain(plot.unit) }, exponentformat: "SI" };
    Plotly.newPlot(panel, traces, layout({ title: { text: "t, s", standoff: 4 } }, yaxis), config);
    panel.on("plotly_relayout", async (change) => {
      if (following || !Object.keys(change).some((key) => key.startsWith("xaxis"))) return;
      following = true;
      const axis = panel.layout.xaxis;
      const update = () => (axis.autorange ? { "xaxis.autorange": true } : { "xaxis.range": [...axis.range] });
      await Promise.all(panels.filter((other) => other !== panel).map((other) => Plotly.relayout(other, update())));
      following = false;
    });
  });
}

// Ten bins to a decade, with the budget on an edge so that no bar straddles it.
function outline(name, bins, budget) {
  const counts = new Map();
  for (const [from, , count] of bins) {
    const bin = Math.floor(10 * Math.log10(Math.max(from, 0.01) / budget));
    counts.set(bin, (counts.get(bin) ?? 0) + count);
  }
  const x = [], y = [];
  for (const [bin, count] of counts) {
    const [from, to] = [bin, bin + 1].map((edge) => budget * 10 ** (edge / 10));
    x.push(from, from, to, to, null);
    y.push(0.5, count, count, 0.5, null);
  }
  return { name, x, y, mode: "lines", fill: "toself", line: { width: 1 }, hoveron: "points" };
}

function drawHistogram() {
  const { histograms, budget_us: budget } = data.timing;
  const traces = [outline("compute time", histograms.step_us, budget)];
  if (data.realtime) traces.push(outline("lateness of start", histograms.lateness_us, budget));
  const top = 2 * Math.max(1, ...traces.flatMap((trace) => trace.y));
  traces.push({ name: `budget, ${budget} µs`, x: [budget, budget], y: [0.5, top], mode: "lines", line: { color: "#b3261e", dash: "dash" } });
  const axis = (text) => ({ type: "log", dtick: 1, title: { text, standoff: 4 } });
  Plotly.newPlot("histogram", traces, layout(axis("µs"), axis("steps")), config);
}

drawWaveforms();
if (document.getElementById("histogram")) drawHistogram();
document.body.dataset.drawn = "true";
