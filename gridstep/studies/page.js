"use strict";
// Plotly reads tags in its labels.
const asText = (value) => (typeof value === "string" ? value.replaceAll("&", "&amp;").replaceAll("<", "&lt;") : value);
JSON.parse(document.getElementById("data").textContent).forEach((plot, index) => {
  const x = plot.x.map(asText);
  const mode = typeof x[0] === "string" ? "markers" : x.length > 60 ? "lines" : "lines+markers";
  const traces = Object.entries(plot.lines).map(([name, y]) => ({ name: asText(name), x, y, mode }));
  const layout = {
    margin: { t: 10, r: 10 },
    showlegend: true,
    xaxis: { title: { text: asText(plot.x_label) }, automargin: true },
    yaxis: { title: { text: asText(plot.y_label) }, automargin: true, type: plot.logarithmic ? "log" : "linear" },
  };
  Plotly.newPlot(`plot${index}`, traces, layout, { responsive: true, displaylogo: false });
});
document.body.dataset.drawn = "true";
