// Two files under the same scenarios, side by side.
import { columns } from '../system/text/text.js';
import { type DrillReport, groupRowsOf, rowsOf, type ScenarioResult } from './result.js';

function cellsOf(result: ScenarioResult): string[] {
  return rowsOf(result).map(({ cells: [, value, limit, setting] }) =>
    [value, limit, setting].filter(Boolean).join(', '),
  );
}

export function comparisonText(one: DrillReport, other: DrillReport): string {
  const tables = one.scenarios.map((left, index) => {
    const right = other.scenarios[index]!;
    const ours = cellsOf(left);
    const theirs = cellsOf(right);
    const [ourGroups = [], theirGroups = []] = [left, right].map((result) =>
      groupRowsOf(result).map(([time, paths, priority]) => `${time}: ${paths}${priority && ` (${priority})`}`),
    );
    return columns([
      [left.name, one.configuration, other.configuration],
      ['  verdict', ...[left, right].map(({ passed }) => (passed ? 'PASS' : 'FAIL'))],
      ...rowsOf(left).map(({ cells: [label] }, row) => [`  ${label}`, ours[row]!, theirs[row]!]),
      ...Array.from({ length: Math.max(ourGroups.length, theirGroups.length) }, (_, row) => [
        row === 0 ? '  groups in use' : '',
        ourGroups[row] ?? '',
        theirGroups[row] ?? '',
      ]),
    ]);
  });
  return `${tables.join('\n')}\n`;
}
