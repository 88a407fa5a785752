// Two files under the same scenarios, side by side.
import { columns } from '../system/text/text.js';
import { type DrillReport, groupRowsOf, pairsOf, rowsOf, type ScenarioResult } from './result.js';

/** Two runs of one file can differ by nearly as much. */
const CLEAR_LEAD = 2;

function cellsOf(result: ScenarioResult): string[] {
  return rowsOf(result).map(({ cells: [, value, limit, setting] }) =>
    [value, limit, setting].filter(Boolean).join(', '),
  );
}

/** Which file served more requests while the fault lasted. */
export function leadOf(files: readonly string[], results: readonly ScenarioResult[]): string {
  if (results.some(({ measures }) => measures.failed?.askedFor !== undefined))
    return 'Every path was gone, so throughput decides nothing.';
  const rates = results.map(({ measures }) => measures.throughput?.value ?? 0);
  const most = Math.max(...rates);
  const least = Math.min(...rates);
  if (most <= CLEAR_LEAD * least) return 'Neither file has a clear lead in throughput.';
  const factor = least === 0 ? 'alone serves requests' : `has ${(most / least).toFixed(1)} times the throughput`;
  const leader = rates.indexOf(most);
  return `${files[leader]} ${factor} while the fault lasts${results[leader]!.passed ? '' : ', but it does not pass'}.`;
}

export function comparisonText(report: DrillReport): string {
  const files = [report.configuration, report.compared!.configuration];
  const tables = pairsOf(report).map(([left, right]) => {
    const ours = cellsOf(left);
    const theirs = cellsOf(right);
    const [ourGroups = [], theirGroups = []] = [left, right].map((result) =>
      groupRowsOf(result).map(([time, paths, priority]) => `${time}: ${paths}${priority && ` (${priority})`}`),
    );
    const table = columns([
      [left.name, ...files],
      ['  verdict', ...[left, right].map(({ passed }) => (passed ? 'PASS' : 'FAIL'))],
      ...rowsOf(left).map(({ cells: [label] }, row) => [`  ${label}`, ours[row]!, theirs[row]!]),
      ...Array.from({ length: Math.max(ourGroups.length, theirGroups.length) }, (_, row) => [
        row === 0 ? '  groups in use' : '',
        ourGroups[row] ?? '',
        theirGroups[row] ?? '',
      ]),
    ]);
    const notes = [left, right].flatMap(({ notes }, side) =>
      notes.map((note) => `  note on ${files[side]}: ${note}\n`),
    );
    return `${table}  ${leadOf(files, [left, right])}\n${notes.join('')}`;
  });
  return `${tables.join('\n')}\n`;
}
