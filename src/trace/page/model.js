"use strict";
// A query's records in the shape that the page needs, and the words for them. Times are in nanoseconds.

/** The colours in each family of the style sheet. */
const SHADES = 4;
const REFUSALS = {
  no_work: "no movable work",
  just_stolen: "has just stolen it",
  too_little: "too little work",
  not_worth_it: "not worth the transfer",
  no_memory: "would not fit in memory",
};

const sum = (items, figure) => items.reduce((total, item) => total + figure(item), 0);
const clamp = (value, low, high) => Math.min(Math.max(value, low), high);
const cut = (text, length) => (text.length > length ? `${text.slice(0, length - 1)}…` : text);

// These round as the command line does, so that the two show the same figures.
const format = {
  bytes(bytes) {
    const power = Math.min(Math.floor(Math.log2(Math.max(bytes, 1)) / 10), 4);
    return `${(bytes / 1024 ** power).toFixed(power ? 1 : 0)} ${["B", "KB", "MB", "GB", "TB"][power]}`;
  },
  count(count) {
    if (count < 1e4) return `${count}`;
    if (count < 1e6) return `${(count / 1e3).toFixed(0)}K`;
    return count < 1e9 ? `${(count / 1e6).toFixed(1)}M` : `${(count / 1e9).toFixed(1)}G`;
  },
  duration(ns) {
    if (ns > 0 && ns < 1e4) return `${(ns / 1e3).toFixed(1)} µs`;
    return ns < 1e9 ? `${(ns / 1e6).toFixed(ns < 1e6 ? 2 : 1)} ms` : `${(ns / 1e9).toFixed(2)} s`;
  },
  moment: (ns) => `${(ns / 1e6).toFixed(2)} ms`,
  percent: (share) => `${Math.round(share * 100)}%`,
  some: (count, noun) => `${format.count(count)} ${noun}${count === 1 ? "" : "s"}`,
};

/** The index of the first item that passes `test`, in a list where all later ones pass too. */
function firstWhere(items, test) {
  let [low, high] = [0, items.length];
  while (low < high) {
    const middle = (low + high) >>> 1;
    if (test(items[middle])) high = middle;
    else low = middle + 1;
  }
  return low;
}

/** One worker's spans, with running totals so that any interval's busy time costs two searches. */
class Lane {
  constructor(spans) {
    this.spans = spans;
    this.totals = new Float64Array(spans.length + 1);
    spans.forEach((span, index) => (this.totals[index + 1] = this.totals[index] + span.ns));
  }

  /** The index of the first span that ends after `time`. */
  indexAt(time) {
    return firstWhere(this.spans, (span) => span.start_ns + span.ns > time);
  }

  busyBefore(time) {
    const index = this.indexAt(time);
    return this.totals[index] + Math.max(0, time - (this.spans[index]?.start_ns ?? time));
  }

  /** The end of the span before the one at `index`. */
  endBefore(index) {
    return index > 0 ? this.spans[index - 1].start_ns + this.spans[index - 1].ns : 0;
  }
}

/** The share of a node's workers that was busy between two times. */
function utilisation(node, from, to) {
  const busy = sum(node.lanes, (lane) => lane.busyBefore(to) - lane.busyBefore(from));
  return clamp(busy / ((to - from) * node.lanes.length || 1), 0, 1);
}

function readOperators(query) {
  const seen = { scan: 0, build: 0, probe: 0, other: 0 };
  return query.operators.map((description, id) => {
    const family = description.match(/^(scan|build|probe)\b/)?.[1] ?? "other";
    const start = description.split(/[[,]| on /)[0].replace(/ by $/, "").trim();
    return {
      id,
      description,
      name: `#${id} ${cut(start, 40)}`,
      colour: `--${family}-${seen[family]++ % SHADES}`,
      busy: sum(query.reports, (report) => report.operators[id].busy_ns),
    };
  });
}

function readEvents(events) {
  return events.kept.map(({ at_ns: at, what }) => {
    const [kind, fields] = typeof what === "string" ? [what, {}] : Object.entries(what)[0];
    return { ...fields, kind, at };
  });
}

function readNode(record, report, id) {
  const busy = sum(report.operators, (operator) => operator.busy_ns);
  return {
    id,
    name: report.name,
    report,
    busy,
    idle: Math.max(0, report.elapsed_ns * report.workers - busy),
    sent: sum(report.operators, (operator) => operator.bytes_sent),
    lanes: record.workers.map((spans) => new Lane(spans)),
    events: readEvents(record.events),
  };
}

const idleShare = (nodes) => sum(nodes, (node) => node.idle) / (sum(nodes, (node) => node.idle + node.busy) || 1);

/** Pairs each loan with its arrival. One whose arrival was not recorded has `arrived` undefined. */
function readSteals(nodes, operators) {
  const ofKind = (node, kind) => node.events.filter((event) => event.kind === kind);
  const arrivals = new Map(
    nodes.flatMap((to) => ofKind(to, "stole").map(({ from, loan, at }) => [`${from} ${to.id} ${loan}`, at])),
  );
  const steals = nodes.flatMap((from) =>
    ofKind(from, "lent").map(({ to, loan, op, moved, at }) => ({
      at,
      arrived: arrivals.get(`${from.id} ${to} ${loan}`),
      from,
      to: nodes[to],
      operator: operators[op],
      moved,
      shipped: moved.table_bytes > 0,
      hottest: moved.buckets.reduce((best, bucket) => (bucket.share > best.share ? bucket : best), moved.buckets[0]),
    })),
  );
  return steals.sort((a, b) => a.at - b.at);
}

function readQuery(query) {
  const operators = readOperators(query);
  const nodes = query.nodes.map((record, id) => readNode(record, query.reports[id], id));
  const ends = readEvents(query.coordinator);
  // The nodes' clocks are aligned only roughly, so a record may lie a little after the statement's end.
  const lasts = nodes.flatMap((node) => [
    node.events.at(-1)?.at ?? 0,
    ...node.lanes.map((lane) => lane.endBefore(lane.spans.length)),
  ]);
  return {
    query,
    operators,
    nodes,
    ends,
    steals: readSteals(nodes, operators),
    end: Math.max(query.elapsed_ns, 1000, ...lasts),
    dropped: query.coordinator.dropped + sum(query.nodes, (node) => node.events.dropped),
  };
}

// A description is the lines of a tooltip, with its title first.
const describe = {
  work({ parts, rows }) {
    return parts > 0 ? format.some(parts, "part") : format.some(rows, "row");
  },

  steal({ at, arrived, from, to, operator, moved, shipped, hottest }) {
    const tables = moved.buckets.filter((bucket) => bucket.shipped).length;
    const flight = arrived === undefined ? "no arrival recorded" : `took ${format.duration(Math.max(0, arrived - at))}`;
    return [
      `${to.name} stole ${describe.work(moved)} from ${from.name}`,
      operator.name,
      `Sent at ${format.moment(at)}, ${flight}`,
      moved.row_bytes > 0 && `${format.bytes(moved.row_bytes)} of rows`,
      shipped && `${format.bytes(moved.table_bytes)} in ${format.some(tables, "hash table")}`,
      `Estimated cost ${format.duration(moved.cost_ns)}, benefit ${format.duration(moved.benefit_ns)}`,
      hottest && `Bucket ${hottest.bucket} had ${format.percent(hottest.share)} of the queued work`,
    ].filter(Boolean);
  },

  event({ nodes, operators }, node, event) {
    const operator = operators[event.op]?.name;
    const lines = {
      starving: () => [`${node.name} asked for work`],
      refused: () => [`${node.name} refused ${nodes[event.to].name}`, `Reason: ${REFUSALS[event.reason]}`],
      rerouted: () => [
        `${node.name} re-routed rows for ${operator}`,
        `${nodes[event.holder].name} has copies of ${format.some(event.buckets, "bucket")}`,
      ],
      decided: () => [event.decision, operator ?? "The whole query"],
      ended: () => [`${operator} ended`],
    };
    return [...lines[event.kind](), `At ${format.moment(event.at)}`];
  },

  lane({ operators, end }, node, worker, time) {
    const lane = node.lanes[worker];
    const index = lane.indexAt(time);
    const span = lane.spans[index];
    const place = `${node.name}, worker ${worker + 1}`;
    if (span && span.start_ns <= time) {
      return [
        `#${span.op} ${cut(operators[span.op].description, 200)}`,
        `${format.some(span.activations, "activation")}, ${format.duration(span.ns)}`,
        `${place}, from ${format.moment(span.start_ns)}`,
      ];
    }
    const since = lane.endBefore(index);
    return [`Idle for ${format.duration((span?.start_ns ?? end) - since)}`, `${place}, from ${format.moment(since)}`];
  },
};

