"use strict";
const { fields, figures, units, is_grid: isGrid, columns } = JSON.parse(document.getElementById("data").textContent);
const [chooser, logarithmic, plots] = ["field", "logarithmic", "plots"].map((id) => document.getElementById(id));
const MOST_LINES = 8;
const cases = [...columns.case.keys()];

// Plotly reads tags in its labels.
const escaped = (value) => (typeof value === "string" ? value.replaceAll("&", "&amp;").replaceAll("<", "&lt;") : value);
const short = (value) => (typeof value === "number" ? Number(value.toPrecision(6)) : escaped(value));
const label = (name) => escaped(units[name] ? `${name}, ${units[name]}` : name);
const describe = (names, i) => names.map((name) => `${escaped(name)} = ${short(columns[name][i])} ${escaped(units[name])}`.trim());

// On a small grid, a line for each setting of the other fields. Else one cloud of points.
function groups(x) {
  const others = fields.filter((name) => name !== x);
  const byOthers = Map.groupBy(cases, (i) => describe(others, i).join(", "));
  return isGrid && byOthers.size <= MOST_LINES ? [[...byOthers], "lines+markers"] : [[["", cases]], "markers"];
}

function draw(panel, x, y) {
  const [lines, mode] = groups(x);
  const traces = lines.map(([name, members]) => {
    const rows = members.toSorted((a, b) => columns[x][a] - columns[x][b] || 0);
    const passed = rows.map((i) => columns.status[i] === "passed");
    const marker = { symbol: passed.map((is) => (is ? "circle" : "x")), size: passed.map((is) => (is ? 6 : 9)) };
    if (lines.length === 1) marker.color = passed.map((is) => (is ? "#0072b2" : "#b3261e"));
    return {
      name, marker, mode: y === "status" ? "markers" : mode, hoverinfo: "text+y",
      x: rows.map((i) => escaped(columns[x][i])), y: rows.map((i) => columns[y][i]),
      text: rows.map((i) => [`case ${columns.case[i]}`, ...describe(fields, i)].join("<br>")),
    };
  });
  const isText = columns[x].some((value) => typeof value === "string");
  const type = isText ? "category" : logarithmic.checked ? "log" : "linear";
  Plotly.newPlot(panel, traces, {
    xaxis: { title: { text: label(x), standoff: 4 }, type, exponentformat: "SI" },
    yaxis: { title: { text: label(y) }, exponentformat: "SI" },
    showlegend: lines.length > 1, legend: { orientation: "h", y: 1, yanchor: "bottom" },
    margin: { l: 70, r: 20, t: 24, b: 42 }, font: { size: 12 },
  }, { responsive: true, displaylogo: false, modeBarButtons: [["autoScale2d", "toImage"]] });
}

const shown = [...figures, "status"];
const panels = shown.map(() => plots.appendChild(document.createElement("div")));
const drawAll = () => shown.forEach((y, index) => draw(panels[index], fields[chooser.selectedIndex], y));
chooser.onchange = logarithmic.onchange = drawAll;
drawAll();
document.body.dataset.drawn = "true";
