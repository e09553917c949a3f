// The document around the canvas, and its inputs. A trace holds users' text, which must only ever go in as text.

const STEAL_ROWS_MAX = 200;

const byId = (id) => document.getElementById(id);
const trace = JSON.parse(byId("trace").textContent);
/** The picture of the query on show. */
let timeline = null;

/** An element. Children that are strings become text nodes. */
function element(tag, properties, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

function swatch(operator) {
  return element("i", { className: "swatch", style: `background: var(${operator.colour})` });
}

/** Fills a table whose columns in `words` are set to the left, and returns the rows of its body. */
function fillTable(id, header, words, rows) {
  const row = (tag, cells) => {
    const cell = (content, column) => element(tag, { className: words.includes(column) ? "words" : "" }, content);
    return element("tr", {}, ...cells.map(cell));
  };
  const body = rows.map((cells) => row("td", cells));
  byId(id).replaceChildren(element("thead", {}, row("th", header)), element("tbody", {}, ...body));
  byId(id).hidden = rows.length === 0;
  return body;
}

function showNotes(model) {
  const notes = [
    !model && "This trace holds no queries.",
    model?.query.unoptimized && "An unoptimized binary ran this query. Build with --release for real times.",
    model?.dropped > 0 &&
      `Left out for size: ${format.some(model.dropped, "event")}. Later marks and steals may be missing.`,
    trace.dropped_queries > 0 &&
      `Left out for size: ${trace.dropped_queries} earlier ${trace.dropped_queries === 1 ? "query" : "queries"}.`,
  ];
  byId("notes").replaceChildren(...notes.filter(Boolean).map((note) => element("p", { className: "note" }, note)));
}

function showFigures({ query, nodes, steals }) {
  const total = (figure) => sum(nodes, figure);
  const workers = format.some(total((node) => node.lanes.length), "worker");
  const stolen = sum(steals, ({ moved }) => moved.row_bytes + moved.table_bytes);
  const figures = [
    ["Time", format.duration(query.elapsed_ns), `${format.some(nodes.length, "node")}, ${workers}`],
    ["Idle", format.percent(idleShare(nodes)), "of workers' time"],
    ["Steals", total((node) => node.report.steals), `${steals.filter((steal) => steal.shipped).length} with tables`],
    ["Bytes moved", format.bytes(total((node) => node.sent)), `${format.bytes(stolen)} by steals`],
  ];
  const figure = ([name, value, detail]) => [
    element("dt", {}, name),
    element("dd", { className: "value" }, value),
    element("dd", { className: "detail" }, detail),
  ];
  byId("figures").replaceChildren(...figures.map((texts) => element("div", {}, ...figure(texts))));
}

function showOperators({ operators }) {
  const buttons = operators.map((operator) => {
    const title = `${operator.description}\n${format.duration(operator.busy)} of work. Click to highlight.`;
    const onclick = () => {
      timeline.highlighted = timeline.highlighted === operator ? null : operator;
      buttons.forEach((button, id) => (button.ariaPressed = String(operators[id] === timeline.highlighted)));
      timeline.redraw();
    };
    return element("button", { title, onclick, ariaPressed: "false" }, swatch(operator), operator.name);
  });
  byId("operators").replaceChildren(...buttons);
}

/** The key is drawn with the timeline's own pen, so that the two cannot disagree. */
function showSymbols() {
  const symbol = (label, width, draw) => {
    const canvas = element("canvas", { style: `width: ${width}px` });
    draw(new Pen(canvas, width, 12));
    return element("span", {}, canvas, label);
  };
  byId("symbols").replaceChildren(
    symbol("idle", 24, (pen) => pen.idle(0, 0, 24, 12)),
    symbol("steal", 28, (pen) => pen.arrow([1, 6], [27, 6], false)),
    symbol("steal with hash tables", 30, (pen) => pen.arrow([4, 6], [29, 6], true)),
    ...Object.entries(MARKS).map(([kind, { label }]) => symbol(label, 10, (pen) => pen.mark(kind, 5, 6))),
  );
}

function showNodes({ nodes }) {
  const allBusy = sum(nodes, (node) => node.busy) || 1;
  const header = ["Node", "Workers", "Share of work", "Busy", "Idle", "Rows probed", "Steals", "Sent", "Peak memory"];
  const cells = (node) => [
    node.name,
    node.report.workers,
    format.percent(node.busy / allBusy),
    format.duration(node.busy),
    format.percent(idleShare([node])),
    format.count(node.report.rows_probed),
    node.report.steals,
    format.bytes(node.sent),
    format.bytes(node.report.peak_memory_bytes),
  ];
  fillTable("nodes", header, [0], nodes.map(cells));
}

function showTraffic({ nodes }) {
  const most = Math.max(1, ...nodes.map((node) => Math.max(...node.report.bytes_to)));
  const cells = ({ id, name, report }) => [
    name,
    ...report.bytes_to.map((bytes, to) => (to === id && bytes === 0 ? "–" : format.bytes(bytes))),
  ];
  fillTable("traffic", ["", ...nodes.map((node) => node.name)], [0], nodes.map(cells)).forEach((row, from) => {
    nodes[from].report.bytes_to.forEach((bytes, to) => row.cells[to + 1].style.setProperty("--heat", bytes / most));
  });
}

function showSteals({ steals }) {
  const best = [...steals].sort((a, b) => b.moved.benefit_ns - a.moved.benefit_ns).slice(0, STEAL_ROWS_MAX);
  const shown = best.sort((a, b) => a.at - b.at);
  const which = shown.length < steals.length ? `The ${shown.length} of ${steals.length} with the most benefit. ` : "";
  byId("steals-about").textContent = steals.length
    ? `${which}Cost and benefit are the provider's estimates. Click a row to see it on the timeline.`
    : "No work moved between nodes.";
  const header = ["Time", "From", "To", "Operator", "Work", "Row bytes", "Tables", "Cost", "Benefit", "Hottest bucket"];
  const cells = ({ at, from, to, operator, moved, shipped, hottest }) => [
    format.moment(at),
    from.name,
    to.name,
    element("span", {}, swatch(operator), operator.name),
    describe.work(moved),
    moved.row_bytes ? format.bytes(moved.row_bytes) : "–",
    shipped ? element("span", { className: "shipped" }, format.bytes(moved.table_bytes)) : "–",
    format.duration(moved.cost_ns),
    format.duration(moved.benefit_ns),
    hottest ? `${hottest.bucket} (${format.percent(hottest.share)})` : "–",
  ];
  fillTable("steals", header, [1, 2, 3], shown.map(cells)).forEach((row, index) => {
    row.tabIndex = 0;
    row.onkeydown = (event) => event.key === "Enter" && row.click();
    row.onclick = () => {
      timeline.select(shown[index]);
      timeline.canvas.focus({ preventScroll: true });
      timeline.canvas.parentElement.scrollIntoView();
    };
  });
}

function showPlan({ query, operators }) {
  const lines = query.plan.map((line) => {
    const [, branches, title, id] = line.match(/^([\s│├└─]*)(#(\d+) .*)$/s) ?? [];
    const parts = operators[id] ? [branches, element("b", {}, title, " "), swatch(operators[id])] : [line];
    return element("span", {}, ...parts, "\n");
  });
  byId("plan").replaceChildren(...lines);
}

function showTooltip(lines, pointer) {
  const tooltip = byId("tooltip");
  tooltip.hidden = !lines;
  if (!lines) return;
  tooltip.replaceChildren(...lines.map((line) => element("div", {}, line)));
  const place = (at, size, room) => `${at + size + 30 < room ? at + 14 : Math.max(0, at - size - 14)}px`;
  tooltip.style.left = place(pointer.clientX, tooltip.offsetWidth, innerWidth);
  tooltip.style.top = place(pointer.clientY, tooltip.offsetHeight, innerHeight);
}

/** Shows the query that the address names, counting from 1, or else the last. */
function showQuery() {
  const asked = Number(location.hash.match(/^#q=(\d+)$/)?.[1]);
  const number = trace.queries[asked - 1] ? asked : trace.queries.length;
  const model = number > 0 ? readQuery(trace.queries[number - 1]) : null;
  showNotes(model);
  if (!model) return;
  byId("query").hidden = false;
  byId("queries").value = number;
  byId("sql").textContent = model.query.sql.trim();
  byId("findings").replaceChildren(...trace.findings[number - 1].map((finding) => element("li", {}, finding)));
  for (const show of [showFigures, showOperators, showNodes, showTraffic, showSteals, showPlan]) show(model);
  showSymbols();
  showTooltip(null);
  cancelAnimationFrame(timeline?.frame ?? 0);
  timeline = new Timeline(byId("timeline"), model);
  timeline.draw();
}

function setUpPicker() {
  const option = (query, index) => {
    const label = `${index + 1} · ${format.duration(query.elapsed_ns)} · ${cut(query.sql.replace(/\s+/g, " "), 60)}`;
    return element("option", { value: index + 1 }, label);
  };
  trace.queries.forEach((query, index) => byId("queries").append(option(query, index)));
  byId("picker").hidden = trace.queries.length < 2;
  byId("queries").onchange = (event) => (location.hash = `q=${event.target.value}`);
  addEventListener("hashchange", showQuery);
}

function setUpPointer(canvas) {
  let draggedFrom = null;
  canvas.onpointerdown = (event) => {
    if (event.button !== 0) return;
    draggedFrom = event.clientX;
    canvas.setPointerCapture(event.pointerId);
  };
  canvas.onpointermove = (event) => {
    if (draggedFrom === null) return showTooltip(timeline.describeAt(event.offsetX, event.offsetY), event);
    showTooltip(null);
    canvas.classList.add("dragged");
    timeline.pan(draggedFrom - event.clientX);
    draggedFrom = event.clientX;
  };
  canvas.onpointerup = canvas.onpointercancel = () => {
    draggedFrom = null;
    canvas.classList.remove("dragged");
  };
  canvas.onpointerleave = () => showTooltip(null);
  canvas.ondblclick = () => timeline.reset();
  const onWheel = (event) => {
    showTooltip(null);
    const unit = event.deltaMode === WheelEvent.DOM_DELTA_PIXEL ? 1 : 30;
    const [across, down] = [event.deltaX * unit, event.deltaY * unit];
    const isPan = Math.abs(across) > Math.abs(down);
    const isWhole = timeline.to - timeline.from >= timeline.model.end;
    // The canvas can fill the window, so the page must still scroll: over the names, and once fully zoomed out.
    if (event.offsetX < GUTTER || (isWhole && !isPan && down > 0 && !event.ctrlKey)) return;
    event.preventDefault();
    if (isPan) timeline.pan(across);
    else timeline.zoom(Math.exp(clamp(down, -200, 200) / 400), timeline.time(event.offsetX));
  };
  canvas.addEventListener("wheel", onWheel, { passive: false });
}

function setUpKeys(canvas) {
  const zoomIn = (byId("zoom-in").onclick = () => timeline.zoom(0.5));
  const zoomOut = (byId("zoom-out").onclick = () => timeline.zoom(2));
  const reset = (byId("reset").onclick = () => timeline.reset());
  const pan = (way) => () => timeline.pan((way * timeline.width) / 8);
  const keys = { "+": zoomIn, "=": zoomIn, "-": zoomOut, 0: reset, ArrowLeft: pan(-1), ArrowRight: pan(1) };
  addEventListener("keydown", (event) => {
    // The picker and the boxes that scroll have their own use for these keys.
    const isOurs = event.target === document.body || canvas.parentElement.contains(event.target);
    if (!isOurs || !keys[event.key] || event.ctrlKey || event.metaKey || event.altKey) return;
    event.preventDefault();
    showTooltip(null);
    keys[event.key]();
  });
}

setUpPicker();
showQuery();
if (timeline) {
  setUpPointer(timeline.canvas);
  setUpKeys(timeline.canvas);
  new ResizeObserver(() => timeline.redraw()).observe(timeline.canvas);
  matchMedia("(prefers-color-scheme: dark)").addEventListener("change", () => {
    showSymbols();
    timeline.redraw();
  });
}
document.body.dataset.rendered = "true";
