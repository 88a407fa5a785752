import type { Configuration } from '../../../../conf/settings/configuration.js';
import { ConfigError, didYouMean } from '../../../../conf/text/diagnostic.js';
import { invalid } from '../../../../core/runtime/errors.js';
import { Arguments } from '../../../../core/target-api/arguments.js';
import { readMultipathConf, requireRunnable } from '../../../system/site/config-files.js';
import { readExisting, readIfExists, requireReplaceable, writeAtomically } from '../../../system/site/files.js';
import { locateFolder } from '../../../system/site/folder.js';
import { type Command, parseOptions, print, printJson, runSubcommand } from '../../terminal/io.js';
import { comparisonText } from './comparison.js';
import { runScenario } from './drill.js';
import { html } from './html-report.js';
import type { DrillReport } from './result.js';
import type { DrillOptions } from './rig.js';
import {
  ARRAY_ACTIONS,
  builtInScenarios,
  parseScenarios,
  readLimit,
  type Scenario,
  USUAL_SCENARIOS,
} from './scenario.js';
import { parseArray } from './storage/scripted-array.js';
import { junit, scenarioText } from './text-reports.js';

const USAGE = `Usage: dmstack failover test [--conf FILE] [--compare FILE] [--array KIND] [--volume] [--paths N]
                             [--scenario NAME|FILE]... [--limit MEASURE=VALUE]... [--outage SECONDS] [--seed N]
                             [--wwid W] [--vendor V] [--product P] [--json [FILE]] [--junit [FILE]] [--html [FILE]]

Shows what a multipath.conf does when paths fail, on a private stack with a scratch disk.
It exits 0 if every limit held, and 1 otherwise.

  --conf      The file to try. The default is this folder's multipath.conf.
  --compare   A second file. Both are tried, and shown side by side.
  --array     Use a scripted array with ALUA in place of gateway processes: alua, active-passive,
              or the states of its controllers, as in optimized,non-optimized,standby.
  --volume    Put a deduplicating volume on the map, and the load on the volume.
  --paths     2 to 16; the default is 2, or 2 for each controller of an array.
  --scenario  kill, freeze, slow, flap, lose-group, lose-all and rolling-restart are the default on gateways;
              controller-failover, transition, shaky and lose-all are the default on an array.
              dropped-writes must fail. You can also give a file of your own.
  --limit     A limit for every scenario, as in failback=10s or failed=0.
  --outage    How long lose-all lasts; the default is 3.
  --wwid, --vendor, --product
              What the disk poses as, for the sections that name one.
  --json, --junit, --html
              Write that report to FILE, or else print it in place of the text.

Example: dmstack failover test --array alua --vendor NETAPP --product LUN --limit failback=10s --html report.html
`;

const text = { type: 'string' } as const;
const OPTIONS = {
  conf: text,
  compare: text,
  array: text,
  volume: { type: 'boolean' },
  limit: { ...text, multiple: true },
  paths: text,
  outage: text,
  seed: text,
  wwid: text,
  vendor: text,
  product: text,
  json: text,
  junit: text,
  html: text,
  scenario: { ...text, multiple: true },
} as const;
const FORMATS = { json: (report: DrillReport) => `${JSON.stringify(report, undefined, 2)}\n`, junit, html };
const STDOUT = '-';

async function chooseScenarios(wanted: string[], outageSeconds: number): Promise<Scenario[]> {
  const builtIn = builtInScenarios(outageSeconds);
  const chosen: Scenario[] = [];
  for (const word of wanted.flatMap((list) => list.split(','))) {
    const known = builtIn.find(({ name }) => name === word);
    const bytes = known ? undefined : await readIfExists(word);
    const names = builtIn.map(({ name }) => name);
    if (!known && !bytes)
      throw new ConfigError(
        `"${word}" is neither a scenario nor a file; ${didYouMean(word, names, `use one of ${names.join(', ')}`)}`,
      );
    chosen.push(...(known ? [known] : parseScenarios(word, bytes!)));
  }
  return chosen;
}

function limitsOf(given: string[]): Scenario['limits'] {
  const limits = {};
  for (const limit of given) {
    const [cause, fix] = readLimit(limit.split('='), limits) ?? [];
    if (cause) throw invalid(`--limit ${limit}: ${cause}; ${fix}`);
  }
  return limits;
}

function requireNoArraySteps(scenarios: readonly Scenario[]): void {
  for (const { name, steps } of scenarios) {
    const step = steps.find(({ action }) => ARRAY_ACTIONS.includes(action));
    if (step)
      throw invalid(`scenario ${name}: "${step.action}" needs an array; add --array alua or --array active-passive`);
  }
}

interface Candidate {
  label: string;
  configuration: Configuration;
}

async function candidateOf(file: string, bytes: Buffer | undefined): Promise<Candidate> {
  const { configuration, diagnostics } = await readMultipathConf(file, bytes ?? Buffer.alloc(0));
  requireRunnable(diagnostics);
  return { label: bytes ? file : 'The built-in defaults', configuration };
}

async function drill(
  { label, configuration }: Candidate,
  scenarios: readonly Scenario[],
  options: Omit<DrillOptions, 'configuration'>,
  prints: boolean,
): Promise<DrillReport> {
  const { paths, identity, seed, array = null, hasVolume: volume = false } = options;
  const report: DrillReport = {
    passed: true,
    configuration: label,
    paths,
    identity,
    seed,
    array,
    volume,
    scenarios: [],
  };
  for (const scenario of scenarios) {
    const result = await runScenario(scenario, { ...options, configuration });
    report.scenarios.push(result);
    report.passed &&= result.passed;
    if (prints) print(scenarioText(result));
  }
  return report;
}

const test: Command = async (given, dir) => {
  const args = given.map((word, i) =>
    /^--(json|junit|html)$/.test(word) && /^(--|$)/.test(given[i + 1] ?? '') ? `${word}=${STDOUT}` : word,
  );
  const { values } = parseOptions(args, OPTIONS, USAGE);
  const number = (name: 'paths' | 'outage' | 'seed', fallback: number, min: number, max: number): number =>
    new Arguments([values[name] ?? String(fallback)]).integer(`value of --${name}`, min, max);
  const array = values.array === undefined ? undefined : parseArray(values.array);
  const paths = number('paths', 2 * (array?.length ?? 1), array?.length ?? 2, 16);
  const seed = number('seed', 1, 0, 2 ** 28);
  const formats = Object.keys(FORMATS) as (keyof typeof FORMATS)[];
  const printed = formats.filter((format) => values[format] === STDOUT);
  if (printed.length > 1) throw invalid('only one report can be printed; give the others a file');
  const saved = formats.filter((format) => values[format] && values[format] !== STDOUT);
  for (const format of saved) await requireReplaceable(values[format]!);

  const file = values.conf ?? locateFolder(dir).multipathConf;
  const first = await candidateOf(file, await (values.conf ? readExisting(file) : readIfExists(file)));
  const second = values.compare && (await candidateOf(values.compare, await readExisting(values.compare)));
  const [firstWwid = 'drill-disk'] = first.configuration.multipaths.keys();
  const identity = {
    wwid: values.wwid ?? firstWwid,
    vendor: values.vendor ?? 'DMSTACK',
    product: values.product ?? 'drill',
  };
  const limits = limitsOf(values.limit ?? []);
  const wanted = values.scenario ?? USUAL_SCENARIOS[array ? 'array' : 'gateways'];
  const chosen = await chooseScenarios(wanted, number('outage', 3, 1, 3600));
  const scenarios = chosen.map((scenario) => ({ ...scenario, limits: { ...limits, ...scenario.limits } }));
  if (!array) requireNoArraySteps(scenarios);

  const options = { paths, identity, seed, array, hasVolume: values.volume };
  const report = await drill(first, scenarios, options, printed.length === 0 && !second);
  if (second) {
    report.compared = await drill(second, scenarios, options, false);
    report.passed &&= report.compared.passed;
    if (printed.length === 0) print(comparisonText(report, report.compared));
  }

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
