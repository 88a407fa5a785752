import { ConfigError, didYouMean } from '../../../conf/text/diagnostic.js';
import { invalid } from '../../../core/runtime/errors.js';
import { Arguments } from '../../../core/target-api/arguments.js';
import { readMultipathConf, requireRunnable } from '../../site/config-files.js';
import { readExisting, readIfExists, requireReplaceable, writeAtomically } from '../../site/files.js';
import { locateFolder } from '../../site/folder.js';
import { type Command, parseOptions, print, printJson, runSubcommand } from '../../terminal/io.js';
import { runScenario } from './drill.js';
import { html } from './html-report.js';
import type { DrillReport } from './result.js';
import { builtInScenarios, parseScenarios, type Scenario } from './scenario.js';
import { junit, scenarioText } from './text-reports.js';

const USAGE = `Usage: dmstack failover test [--conf FILE] [--paths N] [--scenario NAME|FILE]... [--outage SECONDS] [--seed N]
                             [--wwid W] [--vendor V] [--product P] [--json [FILE]] [--junit [FILE]] [--html [FILE]]

Shows what a multipath.conf does when paths fail, on a private stack with real gateway processes and a scratch disk.
It exits 0 if every limit held, and 1 otherwise.

  --conf      The file to try. The default is this folder's multipath.conf.
  --paths     2 to 16; the default is 2.
  --scenario  kill, freeze, slow, flap, lose-group, lose-all or rolling-restart, which are the default;
              dropped-writes, which must fail; or a file of your own.
  --outage    How long lose-all lasts; the default is 3.
  --wwid, --vendor, --product
              What the disk poses as, for the sections that name one.
  --json, --junit, --html
              Write that report to FILE, or else print it in place of the text.

Example: dmstack failover test --conf multipath.conf --scenario freeze --html report.html
`;

const text = { type: 'string' } as const;
const OPTIONS = {
  conf: text,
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

async function chooseScenarios(wanted: string[] | undefined, outageSeconds: number): Promise<Scenario[]> {
  const builtIn = builtInScenarios(outageSeconds);
  if (!wanted) return builtIn.filter(({ name }) => name !== 'dropped-writes');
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

const test: Command = async (given, dir) => {
  const args = given.map((word, i) =>
    /^--(json|junit|html)$/.test(word) && /^(--|$)/.test(given[i + 1] ?? '') ? `${word}=${STDOUT}` : word,
  );
  const { values } = parseOptions(args, OPTIONS, USAGE);
  const number = (name: 'paths' | 'outage' | 'seed', fallback: number, min: number, max: number): number =>
    new Arguments([values[name] ?? String(fallback)]).integer(`value of --${name}`, min, max);
  const [paths, seed] = [number('paths', 2, 2, 16), number('seed', 1, 0, 2 ** 28)];
  const formats = Object.keys(FORMATS) as (keyof typeof FORMATS)[];
  const printed = formats.filter((format) => values[format] === STDOUT);
  if (printed.length > 1) throw invalid('only one report can be printed; give the others a file');
  const saved = formats.filter((format) => values[format] && values[format] !== STDOUT);
  for (const format of saved) await requireReplaceable(values[format]!);

  const file = values.conf ?? locateFolder(dir).multipathConf;
  const bytes = values.conf ? await readExisting(file) : await readIfExists(file);
  const { configuration, diagnostics } = await readMultipathConf(file, bytes ?? Buffer.alloc(0));
  requireRunnable(diagnostics);
  const [firstWwid = 'drill-disk'] = configuration.multipaths.keys();
  const identity = {
    wwid: values.wwid ?? firstWwid,
    vendor: values.vendor ?? 'DMSTACK',
    product: values.product ?? 'drill',
  };
  const report: DrillReport = {
    passed: true,
    configuration: bytes ? file : 'The built-in defaults',
    paths,
    identity,
    seed,
    scenarios: [],
  };
  for (const scenario of await chooseScenarios(values.scenario, number('outage', 3, 1, 3600))) {
    const result = await runScenario(scenario, { configuration, paths, identity, seed });
    report.scenarios.push(result);
    report.passed &&= result.passed;
    if (printed.length === 0) print(scenarioText(result));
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
