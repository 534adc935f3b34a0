// Draws a `Chart` of figures.py.
function extent(values, margin) {
  const known = values.filter(Number.isFinite), [low, high] = [Math.min(...known), Math.max(...known)];
  if (!known.length) return [0, 1];
  const pad = high > low ? (high - low) * margin : Math.abs(low) / 10 || 1;
  return [low === 0 && high > 0 ? 0 : low - pad, high + pad];
}

function logTicks([low, high]) {
  if (high / low < 3) return roundTicks([low, high], 5);
  const factors = high / low < 12 ? [1, 1.5, 2, 3, 5, 7] : [1, 2, 5], values = [];
  for (let power = Math.floor(Math.log10(low)); 10 ** power <= high; power++) values.push(...factors.map((f) => f * 10 ** power));
  return values.filter((value) => value >= low && value <= high).map((value) => [value, numberText(value)]);
}

function drawSeries(parent, series, x, y) {
  if (series.style === "bars") {
    const bars = series.y.map((value, n) => `M${x(series.x[n]) + 0.5} ${y(0)}V${y(value)}H${x(series.x[n + 1]) - 0.5}V${y(0)}`);
    return add(parent, "path", { d: bars.join(""), fill: series.colour, "fill-opacity": 0.55 });
  }
  if (series.style === "dots") return add(parent, "circle", { cx: x(series.x[0]), cy: y(series.y[0]), r: 4, fill: series.colour });
  const known = (n) => Number.isFinite(series.y[n]);
  const steps = series.x.map((at, n) => (known(n) ? `${known(n - 1) ? "L" : "M"}${x(at).toFixed(1)} ${y(series.y[n]).toFixed(1)}` : ""));
  const dashed = series.style === "dashed";
  return stroke(parent, steps.join(""), series.colour, dashed || series.x.length > 280 ? 1.1 : 1.9, dashed ? { "stroke-dasharray": "5 3" } : {});
}

function drawLegend(svg, series, right) {
  for (const one of series.filter((each) => each.name).reverse()) {
    const left = right - 5.8 * one.name.length, sample = one.style === "dots" ? [left - 10] : [left - 23, left - 5];
    write(svg, left, 7, one.name, "start", { "font-size": 11 });
    drawSeries(svg, { ...one, x: sample, y: [7, 7] }, Number, Number);
    right = left - 34;
  }
}

function drawChart(chart, width, height, limits) {
  const svg = canvas(width, height, `${chart.y_label} against ${chart.x_label}`);
  const warp = chart.log_x ? Math.log : Number, ruled = (axis) => chart.rules.filter((rule) => rule.axis === axis).map((rule) => rule.at);
  const xs = limits ?? extent([...chart.series.flatMap((one) => one.x), ...ruled("x")].map((at) => warp(at)), 0.025);
  const heights = chart.series.flatMap((one) => (one.style === "bars" ? [0, ...one.y] : one.y));
  const ys = extent([...heights, ...ruled("y")], 0.08), ticks = roundTicks(ys, height / 45), left = roomFor(ticks);
  const box = { x: left, y: 18, width: width - left - 12, height: height - 58 };
  const along = linear(xs, 0, box.width), x = (value) => along(warp(value)), y = linear(ys, box.height, 0);
  const plot = add(svg, "svg", box);
  for (const [value] of ticks) stroke(plot, `M0 ${y(value)}H${box.width}`, "#eef0f2");
  for (const [from, to] of chart.spans) {
    add(plot, "rect", { x: x(from), width: Math.max(x(to) - x(from), 1), height: box.height, fill: ORANGE, "fill-opacity": 0.11 });
  }
  for (const series of chart.series) drawSeries(plot, series, x, y);
  chart.rules.forEach(({ axis, at, name }, n) => {
    const colour = name === "threshold" ? MUTED : ORANGE, style = { "font-size": 11, fill: colour, ...halo("#fff") };
    stroke(plot, axis === "x" ? `M${x(at)} 0V${box.height}` : `M0 ${y(at)}H${box.width}`, colour, 1, name === "threshold" ? { "stroke-dasharray": "2 3" } : {});
    const toLeft = x(at) > box.width - 65;
    if (axis === "x") write(plot, x(at) + (toLeft ? -5 : 5), 8 + 14 * n, name, toLeft ? "end" : "start", style);
    else write(plot, 5, y(at) + (y(at) < 16 ? 8 : -8), name, "start", style);
  });
  stroke(svg, `M${box.x} ${box.y}v${box.height}h${box.width}`, FAINT);
  const across = chart.log_x ? logTicks(xs.map(Math.exp)) : roundTicks(xs, box.width / 55);
  drawAxes(svg, box, { ticks: across, place: (v) => box.x + x(v), label: chart.x_label }, { ticks, place: (v) => box.y + y(v), label: chart.y_label });
  drawLegend(svg, chart.series, width - 8);
  return svg;
}
