import { columns, printable } from '../system/text/text.js';
import { type DrillReport, groupRowsOf, rowsOf, type ScenarioResult } from './result.js';

export function escapeMarkup(text: string): string {
  return printable(text).replace(/[&<>"']/g, (character) => `&#${character.charCodeAt(0)};`);
}

export function scenarioText(result: ScenarioResult): string {
  const title = `${result.passed ? 'PASS' : 'FAIL'}  ${result.name}: ${result.requests} requests in ${result.seconds.toFixed(1)} s\n`;
  const notes = result.notes.map((note) => `      note: ${note}\n`).join('');
  const groups = columns(groupRowsOf(result).map((cells) => ['      ', ...cells]));
  return `${title}${columns(rowsOf(result).map(({ cells }) => ['    ', ...cells]))}      groups in use:\n${groups}${notes}\n`;
}

export function junit(report: DrillReport): string {
  const { compared } = report;
  const named = ({ scenarios, configuration }: DrillReport): ScenarioResult[] =>
    scenarios.map((result) => ({ ...result, name: `${result.name} (${configuration})` }));
  const scenarios = compared ? [...named(report), ...named(compared)] : report.scenarios;
  const cases = scenarios.map((result) => {
    const broken = rowsOf(result)
      .filter(({ held }) => !held)
      .map(({ cells }) => cells.slice(0, 3).join(': '));
    const failure = broken.length > 0 ? `    <failure message="${escapeMarkup(broken.join('; '))}"/>\n` : '';
    return `  <testcase classname="failover" name="${escapeMarkup(result.name)}" time="${result.seconds}">\n${failure}    <system-out>${escapeMarkup(scenarioText(result))}</system-out>\n  </testcase>\n`;
  });
  const failures = scenarios.filter(({ passed }) => !passed).length;
  return `<?xml version="1.0" encoding="UTF-8"?>\n<testsuite name="dmstack failover" tests="${scenarios.length}" failures="${failures}">\n${cases.join('')}</testsuite>\n`;
}
