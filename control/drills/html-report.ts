import { MiB } from '../../core/block/block-device.js';
import { leadOf } from './comparison.js';
import {
  type ArraysReport,
  BUCKET_MS,
  type DrillReport,
  groupRowsOf,
  pairsOf,
  rowsOf,
  type ScenarioResult,
} from './result.js';
import { escapeMarkup, failuresOf, headingOf } from './text-reports.js';

/** Okabe and Ito's palette, which colour-blind readers can tell apart. */
const COLOURS = ['#0072b2', '#e69f00', '#009e73', '#cc79a7', '#56b4e9', '#d55e00', '#f0e442', '#999999'];
const WIDTH = 1000;
const LEFT = 84;
const RIGHT = 12;
const THROUGHPUT = { top: 62, height: 110 };
const LATENCY = { top: 194, height: 60 };
const GROUPS = { top: 264, height: 20 };
const HEIGHT = 308;
const LABEL_ROWS = 4;
const CHARACTER_WIDTH = 6.2;

const STYLE = `body{font:14px/1.45 system-ui,sans-serif;color:#1c2530;background:#f5f6f8;max-width:1040px;margin:0 auto;padding:24px}
h1{font-size:22px;margin:0}section~h1{margin-top:32px}pre{overflow:auto}h2{font-size:17px;margin:0 0 6px}p{margin:4px 0 16px;color:#4d5966}
section{background:#fff;border:1px solid #d9dee4;border-radius:8px;padding:16px 20px;margin-bottom:16px}
.verdict{font-size:12px;color:#fff;background:#1a7f4b;border-radius:4px;padding:2px 8px;margin-right:8px;vertical-align:2px}.verdict.bad{background:#b3261e}
table{border-collapse:collapse;width:100%}th,td{text-align:left;padding:3px 16px 3px 0;border-top:1px solid #e8ebef}th{color:#4d5966;font-weight:500}
tr.bad{color:#b3261e;font-weight:600}svg{width:100%;display:block}svg text{font-size:11px;fill:#4d5966}svg .step{fill:#1c2530;font-weight:600}
.key{float:right;font-size:12px;font-weight:400}.key i{display:inline-block;width:10px;height:10px;margin:0 4px 0 12px}
table+table{margin-top:14px}td:first-child{white-space:nowrap}svg .group{fill:#fff;font-weight:600}
body.wide{max-width:2000px}.pair{display:grid;grid-template-columns:repeat(auto-fit,minmax(600px,1fr));gap:0 16px}h2 small{font-weight:400;color:#4d5966;margin-left:8px}`;

function colourOf(index: number): string {
  return COLOURS[index % COLOURS.length]!;
}

function label(x: number, y: number, text: string, anchor = 'end'): string {
  return `<text x="${x.toFixed(1)}" y="${y.toFixed(1)}" text-anchor="${anchor}">${escapeMarkup(text)}</text>`;
}

function points(values: readonly number[], x: (ms: number) => number, y: (value: number) => number): string[] {
  return values.flatMap((value, i) =>
    [i, i + 1].map((edge) => `${x(edge * BUCKET_MS).toFixed(1)},${y(value).toFixed(1)}`),
  );
}

function throughputChart({ timeline }: ScenarioResult, x: (ms: number) => number): string {
  const { top, height } = THROUGHPUT;
  const stacked = [timeline.worstLatencyMs.map(() => 0)];
  for (const series of Object.values(timeline.bytesByPath))
    stacked.push(stacked.at(-1)!.map((below, i) => below + (series[i]! / MiB) * (1000 / BUCKET_MS)));
  const peak = Math.ceil(stacked.at(-1)!.reduce((most, value) => Math.max(most, value), 1));
  const y = (value: number): number => top + height * (1 - value / peak);
  const areas = stacked
    .slice(1)
    .map(
      (upper, i) =>
        `<polygon fill="${colourOf(i)}" points="${[...points(upper, x, y), ...points(stacked[i]!, x, y).reverse()].join(' ')}"/>`,
    );
  return (
    areas.join('') +
    label(LEFT - 6, top + 8, `${peak} MiB/s`) +
    label(LEFT - 6, top + height / 2 + 4, 'throughput') +
    label(LEFT - 6, top + height, '0')
  );
}

/** On a logarithmic scale from 1 ms. */
function latencyChart({ timeline }: ScenarioResult, x: (ms: number) => number): string {
  const { top, height } = LATENCY;
  const decades = Math.ceil(Math.log10(timeline.worstLatencyMs.reduce((most, value) => Math.max(most, value), 10)));
  const y = (ms: number): number => top + height * (1 - Math.log10(Math.max(1, ms)) / decades);
  const line = `<polyline fill="none" stroke="#1c2530" stroke-width="1.3" points="${points(timeline.worstLatencyMs, x, y).join(' ')}"/>`;
  return (
    line +
    label(LEFT - 6, top + 8, `${10 ** decades} ms`) +
    label(LEFT - 6, top + height / 2 + 6, 'worst latency') +
    label(LEFT - 6, top + height + 2, '1 ms')
  );
}

/** A bar for each time that a group was in use, in the colour of its first path. */
function groupChart({ groups, timeline }: ScenarioResult, x: (ms: number) => number): string {
  const { top, height } = GROUPS;
  const names = Object.keys(timeline.bytesByPath);
  const bars = groups.map(({ fromMs, toMs, paths, priority, reason }) => {
    const left = x(fromMs);
    const width = Math.max(1, x(toMs) - x(fromMs) - 1);
    const text = paths.length > 0 ? `${paths.join(' ')}, prio ${priority}` : 'no path';
    const colour = paths.length > 0 ? colourOf(names.indexOf(paths[0]!)) : '#b3261e';
    const fits = text.length * CHARACTER_WIDTH + 8 < width;
    const caption = fits
      ? `<text class="group" x="${(left + 4).toFixed(1)}" y="${top + 14}">${escapeMarkup(text)}</text>`
      : '';
    return `<g><title>${escapeMarkup(`${text}: ${reason}`)}</title><rect x="${left.toFixed(1)}" y="${top}" width="${width.toFixed(1)}" height="${height}" fill="${colour}"/>${caption}</g>`;
  });
  return bars.join('') + label(LEFT - 6, top + 14, 'group in use');
}

/** A label that has no free row is left to the marker's tooltip. */
function eventMarkers({ events }: ScenarioResult, x: (ms: number) => number): string {
  const rowEnds = Array.from({ length: LABEL_ROWS }, () => 0);
  const markers = events.map(({ ms, text, kind }) => {
    const at = x(ms);
    const start = Math.min(at + 4, WIDTH - text.length * CHARACTER_WIDTH);
    const row = rowEnds.findIndex((end) => end < start - 4);
    const y = row < 0 ? THROUGHPUT.top : 2 + 14 * row;
    if (row >= 0) rowEnds[row] = start + text.length * CHARACTER_WIDTH;
    const line = `<line x1="${at.toFixed(1)}" x2="${at.toFixed(1)}" y1="${y}" y2="${LATENCY.top + LATENCY.height}" stroke="#66717d" ${kind !== 'step' ? 'stroke-dasharray="3 3"' : ''}/>`;
    return `<g><title>${ms} ms: ${escapeMarkup(text)}</title>${line}${row < 0 ? '' : `<text class="${kind}" x="${start.toFixed(1)}" y="${y + 9}">${escapeMarkup(text)}</text>`}</g>`;
  });
  return markers.join('');
}

function timelineOf(result: ScenarioResult): string {
  const totalMs = result.timeline.worstLatencyMs.length * BUCKET_MS;
  const x = (ms: number): number => LEFT + ((WIDTH - LEFT - RIGHT) * ms) / totalMs;
  const step = Math.ceil(totalMs / 12_000);
  const ticks = Array.from({ length: Math.floor(totalMs / 1000 / step) + 1 }, (_, i) =>
    label(x(1000 * i * step), HEIGHT - 8, `${i * step} s`, 'middle'),
  );
  const panels = [THROUGHPUT, LATENCY].map(
    ({ top, height }) =>
      `<rect x="${LEFT}" y="${top}" width="${WIDTH - LEFT - RIGHT}" height="${height}" fill="#f0f2f5"/>`,
  );
  const body = [
    ...panels,
    throughputChart(result, x),
    latencyChart(result, x),
    groupChart(result, x),
    eventMarkers(result, x),
    ...ticks,
  ].join('');
  return `<svg viewBox="0 0 ${WIDTH} ${HEIGHT}" role="img" aria-label="Throughput of each path, latency, the group in use and events over time">${body}</svg>`;
}

function verdict(passed: boolean): string {
  return passed ? '<span class="verdict">PASS</span>' : '<span class="verdict bad">FAIL</span>';
}

function tableOf(headings: string[], rows: { cells: string[]; held?: boolean }[]): string {
  const body = rows.map(
    ({ cells, held }) =>
      `<tr${held === false ? ' class="bad"' : ''}>${cells.map((cell) => `<td>${escapeMarkup(cell)}</td>`).join('')}</tr>`,
  );
  return `<table><tr>${headings.map((heading) => `<th>${heading}</th>`).join('')}</tr>${body.join('')}</table>`;
}

function section(result: ScenarioResult, file = ''): string {
  const key = Object.keys(result.timeline.bytesByPath)
    .map((name, i) => `<i style="background:${colourOf(i)}"></i>${name}`)
    .join('');
  const table =
    tableOf(['Measure', 'Result', 'Limit', 'Governed by'], rowsOf(result)) +
    tableOf(
      ['Time', 'Group in use', 'Priority', 'Why', 'Decided by'],
      groupRowsOf(result).map((cells) => ({ cells })),
    );
  const notes = result.notes.map((note) => `<p>Note: ${escapeMarkup(note)}</p>`).join('');
  return `<section><h2>${verdict(result.passed)}${escapeMarkup(result.name)}${file && `<small>${escapeMarkup(file)}</small>`}<span class="key">${key}</span></h2>${timelineOf(result)}${table}${notes}</section>\n`;
}

function drillOf(report: DrillReport): string {
  const { configuration, paths, identity, seed, array, volume, scenarios, compared } = report;
  const about = [
    compared ? `${configuration} beside ${compared.configuration}` : configuration,
    `on ${paths} paths to ${headingOf(report)} (${identity.wwid})`,
    ...(array ? [`an array whose controllers are ${array.join(' and ')}`] : []),
    ...(volume ? ['under a volume'] : []),
    `seed ${seed}`,
  ];
  const files = [configuration, compared?.configuration ?? ''];
  const pairs = pairsOf(report).map(
    (pair) =>
      `<div class="pair">${pair.map((result, side) => section(result, files[side])).join('')}</div><p>${escapeMarkup(leadOf(files, pair))}</p>`,
  );
  const sections = compared ? pairs : scenarios.map((result) => section(result));
  return `<p>${escapeMarkup(about.join(', '))}</p>\n${sections.join('')}`;
}

function arraysOf({ arrays }: ArraysReport): string {
  const rows = arrays.map((array) => ({
    cells: [headingOf(array), array.source ?? '', array.passed ? 'PASS' : 'FAIL', failuresOf(array)],
    held: array.passed,
  }));
  const drills = arrays.map(
    (array) => `<h1>${verdict(array.passed)}${escapeMarkup(headingOf(array))}</h1>${drillOf(array)}`,
  );
  return `<p>Each array of the file</p><section>${tableOf(['Array', 'Entry', 'Verdict', 'What failed'], rows)}</section>${drills.join('')}`;
}

/** One page that needs no script and no network. */
export function html(report: DrillReport | ArraysReport): string {
  const first = 'arrays' in report ? report.arrays[0]! : report;
  const warnings = [...first.warnings, ...(first.compared?.warnings ?? [])].map(
    (text) => `<pre>${escapeMarkup(text)}</pre>`,
  );
  const faults = warnings.length > 0 ? `<section><h2>Faulty lines</h2>${warnings.join('')}</section>` : '';
  return `<!doctype html>
<html lang="en"><meta charset="utf-8"><meta name="viewport" content="width=device-width"><title>Failover drill</title><style>${STYLE}</style>
<body${first.compared ? ' class="wide"' : ''}><h1>${verdict(report.passed)}Failover drill</h1>${'arrays' in report ? arraysOf(report) : drillOf(report)}${faults}</body></html>
`;
}
