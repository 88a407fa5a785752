import { columns, printable } from '../system/text/text.js';
import {
  type ArrayReport,
  type ArraysReport,
  type DrillReport,
  groupRowsOf,
  rowsOf,
  type ScenarioResult,
} from './result.js';

export function escapeMarkup(text: string): string {
  return printable(text).replace(/[&<>"']/g, (character) => `&#${character.charCodeAt(0)};`);
}

export function scenarioText(result: ScenarioResult): string {
  const title = `${result.passed ? 'PASS' : 'FAIL'}  ${result.name}: ${result.requests} requests in ${result.seconds.toFixed(1)} s\n`;
  const notes = result.notes.map((note) => `      note: ${note}\n`).join('');
  const groups = columns(groupRowsOf(result).map((cells) => ['      ', ...cells]));
  return `${title}${columns(rowsOf(result).map(({ cells }) => ['    ', ...cells]))}      groups in use:\n${groups}${notes}\n`;
}

/** Which array a report is of. */
export function headingOf({ identity: { vendor, product, revision } }: DrillReport): string {
  return [vendor, product, revision].filter(Boolean).join(' ');
}

/** What went wrong on an array, in a few words. */
export function failuresOf({ problem, scenarios, compared }: ArrayReport): string {
  const failed = [...scenarios, ...(compared?.scenarios ?? [])].filter(({ passed }) => !passed);
  return problem ?? [...new Set(failed.map(({ name }) => name))].join(', ');
}

/** One line for each array. */
export function arraysText({ arrays }: ArraysReport): string {
  return columns(
    arrays.map((report) => [
      report.passed ? 'PASS' : 'FAIL',
      headingOf(report),
      report.source ?? '',
      failuresOf(report),
    ]),
  );
}

function casesOf(report: DrillReport, prefix: string): ScenarioResult[] {
  return [report, ...(report.compared ? [report.compared] : [])].flatMap(({ scenarios, configuration }) =>
    scenarios.map((result) => ({
      ...result,
      name: `${prefix}${result.name}${report.compared ? ` (${configuration})` : ''}`,
    })),
  );
}

export function junit(report: DrillReport | ArraysReport): string {
  const scenarios =
    'arrays' in report
      ? report.arrays.flatMap((array) => casesOf(array, `${headingOf(array)}: `))
      : casesOf(report, '');
  const refused = ('arrays' in report ? report.arrays : []).flatMap((array) =>
    array.problem
      ? `  <testcase classname="failover" name="${escapeMarkup(headingOf(array))}">\n    <failure message="${escapeMarkup(array.problem)}"/>\n  </testcase>\n`
      : [],
  );
  const cases = scenarios.map((result) => {
    const broken = rowsOf(result)
      .filter(({ held }) => !held)
      .map(({ cells }) => cells.slice(0, 3).join(': '));
    const failure = broken.length > 0 ? `    <failure message="${escapeMarkup(broken.join('; '))}"/>\n` : '';
    return `  <testcase classname="failover" name="${escapeMarkup(result.name)}" time="${result.seconds}">\n${failure}    <system-out>${escapeMarkup(scenarioText(result))}</system-out>\n  </testcase>\n`;
  });
  const failures = scenarios.filter(({ passed }) => !passed).length + refused.length;
  cases.push(...refused);
  return `<?xml version="1.0" encoding="UTF-8"?>\n<testsuite name="dmstack failover" tests="${cases.length}" failures="${failures}">\n${cases.join('')}</testsuite>\n`;
}
