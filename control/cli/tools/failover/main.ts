import { invalid } from '../../../../core/runtime/errors.js';
import { Arguments } from '../../../../core/target-api/arguments.js';
import {
  type ArraysReport,
  arraysText,
  comparisonText,
  drill,
  drillArrays,
  type DrillOptions,
  type DrillReport,
  headingOf,
  html,
  junit,
  type Limits,
  MAX_PATHS,
  readLimit,
  type ScenarioResult,
  scenarioText,
} from '../../../drills/index.js';
import { requireReplaceable, writeAtomically } from '../../../system/site/files.js';
import { printable } from '../../../system/text/text.js';
import { type Command, parseOptions, print, printJson, runSubcommand } from '../../terminal/io.js';

const USAGE = `Usage: dmstack failover test [--conf FILE] [--compare FILE] [--all] [--array KIND] [--volume] [--paths N]
                             [--scenario NAME|FILE]... [--limit MEASURE=VALUE]... [--outage SECONDS] [--seed N]
                             [--wwid W] [--vendor V] [--product P] [--revision R]
                             [--json [FILE]] [--junit [FILE]] [--html [FILE]]

Shows what a multipath.conf does when paths fail, on a private stack with a scratch disk.
It exits 0 if every limit held, and 1 otherwise.

  --conf      The file to try. The default is this folder's multipath.conf.
  --compare   A second file. Both are tried, and shown side by side.
  --all       Drill each array that has a device entry in either file, into one report.
  --array     Use a scripted array with ALUA in place of gateway processes: alua, active-passive,
              or the states of its controllers, as in optimized,non-optimized,standby.
  --volume    Put a deduplicating volume on the map, and the load on the volume.
  --paths     2 to 16; the default is 2, or 2 for each controller of an array.
  --scenario  kill, freeze, slow, flap, lose-group, lose-all and rolling-restart are the default on gateways;
              controller-failover, transition, shaky and lose-all are the default on an array.
              dropped-writes must fail. You can also give a file of your own.
  --limit     A limit for every scenario, as in failback=10s, failed=0 or throughput=500 (the least).
  --outage    How long lose-all lasts; the default is 3.
  --wwid, --vendor, --product, --revision
              What the disk poses as, for the sections that name one.
  --json, --junit, --html
              Write that report to FILE, or else print it in place of the text.

Example: dmstack failover test --array alua --vendor NETAPP --product LUN --limit failback=10s --html report.html
`;

const text = { type: 'string' } as const;
const OPTIONS = {
  conf: text,
  compare: text,
  all: { type: 'boolean' },
  array: text,
  volume: { type: 'boolean' },
  limit: { ...text, multiple: true },
  paths: text,
  outage: text,
  seed: text,
  wwid: text,
  vendor: text,
  product: text,
  revision: text,
  json: text,
  junit: text,
  html: text,
  scenario: { ...text, multiple: true },
} as const;
const FORMATS = {
  json: (report: DrillReport | ArraysReport) => `${JSON.stringify(report, undefined, 2)}\n`,
  junit,
  html,
};
const STDOUT = '-';

function limitsOf(given: string[]): Limits {
  const limits = {};
  for (const limit of given) {
    const [cause, fix] = readLimit(limit.split('='), limits) ?? [];
    if (cause) throw invalid(`--limit ${limit}: ${cause}; ${fix}`);
  }
  return limits;
}

/** Prints each scenario as it ends, or each pair of a comparison. */
function progressPrinter(namesArrays: boolean): NonNullable<DrillOptions['onScenario']> {
  let left: { result: ScenarioResult; report: DrillReport } | undefined;
  return (result, report) => {
    if (namesArrays && !left && report.scenarios.length === 1) print(`== ${headingOf(report)}\n\n`);
    if (report.compared) return void (left = { result, report });
    if (!left) return print(scenarioText(result));
    print(comparisonText({ ...left.report, scenarios: [left.result], compared: { ...report, scenarios: [result] } }));
    left = undefined;
  };
}

const test: Command = async (given, dir) => {
  const args = given.map((word, i) =>
    /^--(json|junit|html)$/.test(word) && /^(--|$)/.test(given[i + 1] ?? '') ? `${word}=${STDOUT}` : word,
  );
  const { values } = parseOptions(args, OPTIONS, USAGE);
  const number = (name: 'paths' | 'outage' | 'seed', min: number, max: number): number | undefined =>
    values[name] === undefined ? undefined : new Arguments([values[name]]).integer(`value of --${name}`, min, max);
  if (values.all && (values.vendor ?? values.product ?? values.revision) !== undefined)
    throw invalid('--all poses as each array of the file; leave out --vendor, --product and --revision');
  const formats = Object.keys(FORMATS) as (keyof typeof FORMATS)[];
  const printed = formats.filter((format) => values[format] === STDOUT);
  if (printed.length > 1) throw invalid('only one report can be printed; give the others a file');
  const saved = formats.filter((format) => values[format] && values[format] !== STDOUT);
  for (const format of saved) await requireReplaceable(values[format]!);

  const options: DrillOptions = {
    ...values,
    dir,
    paths: number('paths', 2, MAX_PATHS),
    outage: number('outage', 1, 3600),
    seed: number('seed', 0, 2 ** 28),
    scenarios: values.scenario?.flatMap((list) => list.split(',')),
    limits: limitsOf(values.limit ?? []),
    onWarning: (warning) => process.stderr.write(printable(`${warning}\n`)),
    onScenario: printed.length === 0 ? progressPrinter(values.all ?? false) : undefined,
  };
  const report = await (values.all ? drillArrays(options) : drill(options));
  if (printed.length === 0 && 'arrays' in report) print(arraysText(report));

  for (const format of saved) await writeAtomically(values[format]!, FORMATS[format](report), 0o644);
  if (printed[0] === 'json') printJson(report);
  else
    print(
      printed[0]
        ? FORMATS[printed[0]](report)
        : `${report.passed ? 'Every limit held.' : 'Some limits did not hold.'}\n`,
    );
  return Number(!report.passed);
};

export const run: Command = (args, dir) => runSubcommand({ test }, USAGE, args, dir);
