// Unpacks the figures, draws them at the page's width, and answers clicks.
async function inflate({ bytes, floats, shape }) {
  const packed = Uint8Array.from(atob(bytes), (letter) => letter.charCodeAt(0));
  const buffer = await new Response(new Blob([packed]).stream().pipeThrough(new DecompressionStream("deflate"))).arrayBuffer();
  return Object.assign(floats ? new Float32Array(buffer) : new Uint8Array(buffer), { shape });
}

async function readFigures() {
  const text = document.getElementById("figures").textContent;
  const arrays = await Promise.all(JSON.parse(text).arrays.map(inflate));
  return JSON.parse(text, (_, value) => (value?.array === undefined ? value : arrays[value.array]));
}

const element = (parent, tag, properties) => parent.appendChild(Object.assign(document.createElement(tag), properties));

// A figure on the page. `draw` is given the width and what each of its `choices` is set to.
function figure(id, draw, choices = []) {
  const holder = document.querySelector(`#${id} .drawing`), tools = holder?.previousElementSibling;
  if (!holder) return () => {};
  const picked = choices.map(() => 0), redraw = () => holder.replaceChildren(...draw(holder.clientWidth, ...picked));
  choices.forEach((names, which) => {
    if (names.length < 2) return;
    const group = element(tools, "span", { className: "choice" });
    const buttons = names.map((name) => element(group, "button", { type: "button", textContent: name }));
    const mark = () => buttons.forEach((button, n) => button.setAttribute("aria-pressed", n === picked[which]));
    buttons.forEach((button, n) => (button.onclick = () => ((picked[which] = n), mark(), redraw())));
    mark();
  });
  element(holder.nextElementSibling, "button", { type: "button", className: "save", textContent: "Save as SVG", onclick: () => saveDrawing(holder, id) });
  return redraw;
}

// The limits of each axis around a peak, moved inside the image where they would reach beyond it.
function closeLimits(data, chosen) {
  const centre = placeOf(data, data.centre, chosen), half = rowOf(data.half, chosen);
  const reach = Math.max(...half.map((size, axis) => Math.abs(size) * data.rulers[axis].stretch));
  return data.rulers.map(({ limits: [low, high], stretch }, axis) => {
    const wanted = data.shape === "round" ? 8 * Math.min(reach / stretch, 2 * half[axis]) : ((data.shape === "line" ? 2.4 : 5) * reach) / stretch;
    const size = Math.min(Math.max(wanted, 15 * data.steps[axis]), high - low);
    const start = Math.min(Math.max(centre[axis] - size / 2, low), high - size);
    return [start, start + size];
  });
}

function profileOf(data, chosen) {
  const [stat, low, high] = rowOf(data.fitted, chosen), [curve, top] = data.profile.series;
  return {
    ...data.profile,
    series: [{ ...curve, y: rowOf(data.profiles, chosen) }, { ...top, x: [data.fwhm[chosen]], y: [stat] }],
    rules: data.profile.rules.map((rule) => ({ ...rule, at: Math.abs(rule.at) * Math.sign(stat) })),
    spans: low > curve.x[0] * 1.001 || high < curve.x.at(-1) / 1.001 ? [[low, high]] : [],
  };
}

function lineCharts(data, peaks, width, limits) {
  const spans = peaks.map((n) => [-1, 1].map((side) => placeOf(data, data.centre, n)[0] + side * data.half[n]));
  return [data.lines.image, data.lines.statistic].filter(Boolean).map((chart) => drawChart({ ...chart, spans }, width, 210, limits));
}

function drawOverview(data, view, chosen, width) {
  const limits = data.rulers.map((ruler) => ruler.limits), tallest = data.planes.length > 1 ? 340 : 560;
  const panels = drawPanels(data, view, (n) => view.planes[n], { limits, chosen }, width, tallest);
  return view.key ? [...panels, drawKey(view.key, width)] : panels;
}

function drawPeak(data, view, chosen, close, width) {
  const beside = data.profile && width >= (data.planes.length > 1 ? 960 : 700);
  const chartWidth = beside ? (data.planes.length > 1 ? 280 : 420) : Math.min(width, 480), room = beside ? width - chartWidth - 10 : width;
  const chart = data.profile ? [drawChart(profileOf(data, chosen), chartWidth, data.planes.length > 1 ? 230 : 280)] : [];
  const limits = close ? closeLimits(data, chosen) : data.rulers.map((ruler) => ruler.limits);
  if (!view) return [...lineCharts(data, [chosen], room, limits[0]).slice(0, 1), ...chart];
  const sheets = [...view.whole, ...view.close_ups.slice(chosen, chosen + 1)];
  const panels = drawPanels(data, view, () => sheets, { limits, chosen, centre: placeOf(data, data.centre, chosen) }, room, 280);
  const key = view.key ? [drawKey(view.key, width)] : [];
  return beside ? [...panels, ...chart, ...key] : [...panels, ...key, ...chart];
}

function answerChoices(data, choose) {
  const table = pagedTable(document.getElementById("peaks"), 10), body = table.rows[0].parentElement;
  const title = document.createElement("strong"), word = body.parentElement.closest("section").querySelector("h2").textContent.slice(0, -1);
  document.querySelector("#peak .tools").prepend(title);
  const select = (row) => {
    table.rows.forEach((other) => other.removeAttribute("aria-current"));
    row.setAttribute("aria-current", "true");
    table.reveal(row);
    title.textContent = `${word} ${table.rows.indexOf(row) + 1}`;
    choose(table.rows.indexOf(row));
  };
  table.rows.forEach((row) => (row.tabIndex = 0));
  body.onclick = (event) => {
    select(event.target.closest("tr"));
    if (document.querySelector("#peak .drawing").getBoundingClientRect().bottom < 150) title.scrollIntoView({ behavior: "smooth" });
  };
  body.onkeydown = (event) => {
    const row = table.neighbour(event.target, { ArrowUp: -1, ArrowDown: 1, Enter: 0 }[event.key]);
    if (!row) return;
    event.preventDefault();
    select(row);
    row.focus({ preventScroll: true });
  };
  document.querySelector("#overview .drawing")?.addEventListener("click", (event) => {
    const panel = event.target.closest("[data-plane]"), distances = table.rows.map((_, n) => panel?.distanceTo(n, event));
    if (Math.min(...distances) < Infinity) select(table.rows[distances.indexOf(Math.min(...distances))]);
  });
  select(table.rows[0]);
}

function answerCopy() {
  const button = document.getElementById("copy");
  button.onclick = async () => {
    getSelection().selectAllChildren(document.getElementById("methods"));
    const copied = navigator.clipboard?.writeText(String(getSelection())) ?? Promise.reject();
    button.textContent = await copied.then(() => "Copied", () => "Selected: press Ctrl+C");
  };
}

readFigures().then((data) => {
  let chosen, shownWidth = document.body.clientWidth;
  const flat = data.views.filter((view) => view.planes.length), names = (views) => views.map((view) => view.name);
  // A brain is easier to read whole; a spot in a stack, from close by.
  const zooms = data.rulers.length < 3 ? ["Close"] : data.rulers[0].ends ? ["Whole", "Close"] : ["Close", "Whole"];
  const everyPeak = [...Array(data.count).keys()], half = (width) => (width >= 700 ? Math.floor(width / 2) - 5 : width);
  const overview = figure("overview", (width, n) => (flat.length ? drawOverview(data, flat[n], chosen, width) : lineCharts(data, everyPeak, width)), [names(flat)]);
  const peak = figure("peak", (width, n, zoom) => drawPeak(data, data.views[n], chosen, zooms[zoom] === "Close", width), [names(data.views), zooms]);
  const others = [
    figure("width", (width) => (data.width ? drawOverview(data, data.width, undefined, width) : [drawChart(data.lines.width, width, 210)])),
    figure("null", (width) => [drawChart(data.null, Math.min(width, 620), 240)]),
    figure("euler", (width) => data.euler.map((chart) => drawChart(chart, half(width), 270))),
  ];
  if (data.count) answerChoices(data, (n) => ((chosen = n), overview(), peak()));
  else overview();
  others.forEach((redraw) => redraw());
  new ResizeObserver(() => {
    if (shownWidth === document.body.clientWidth) return;
    shownWidth = document.body.clientWidth;
    requestAnimationFrame(() => [overview, peak, ...others].forEach((redraw) => redraw()));
  }).observe(document.body);
  document.querySelectorAll("#clusters").forEach((table) => pagedTable(table, 10));
  answerCopy();
  document.body.dataset.ready = "true";
});
