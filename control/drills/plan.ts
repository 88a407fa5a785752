// From what the user asks for to the drills that answer it.
import type { Configuration } from '../../conf/settings/configuration.js';
import { deviceMatches } from '../../conf/settings/resolve.js';
import { ConfigError, didYouMean, formatDiagnostic } from '../../conf/text/diagnostic.js';
import { invalid, messageOf, StackError } from '../../core/runtime/errors.js';
import { Arguments } from '../../core/target-api/arguments.js';
import { isFault, readMultipathConf, requireStartable } from '../system/site/config-files.js';
import { readExisting, readIfExists } from '../system/site/files.js';
import { locateFolder } from '../system/site/folder.js';
import { arrayKindOf, arraysOf, type FoundArray } from './arrays.js';
import { runScenario } from './drill.js';
import { exempt } from './exemptions.js';
import type { ArraysReport, DrillIdentity, DrillReport, ScenarioResult } from './result.js';
import { pathNames } from './rig.js';
import {
  ARRAY_ACTIONS,
  builtInScenarios,
  checkedLimits,
  type Limits,
  parseScenarios,
  type Scenario,
  USUAL_SCENARIOS,
} from './scenario.js';
import { parseArray } from './storage/scripted-array.js';

export const MAX_PATHS = 16;
const MADE_UP = { wwid: 'drill-disk', vendor: 'DMSTACK', product: 'drill' };

/** A scenario in the language of scenario files. */
export interface ScenarioText {
  name: string;
  script: string;
}

/** As the options of `dmstack failover test`. */
export interface DrillOptions extends Partial<Record<keyof DrillIdentity, string | undefined>> {
  /** The file to try. The default is the multipath.conf of `dir`. */
  conf?: string | undefined;
  dir?: string | undefined;
  /** A second file. */
  compare?: string | undefined;
  /** `alua`, `active-passive`, or the states of the controllers with commas between them. */
  array?: string | undefined;
  volume?: boolean | undefined;
  paths?: number | undefined;
  /** A string is the name of a built-in scenario, or a file. */
  scenarios?: readonly (string | ScenarioText)[] | undefined;
  limits?: Limits | undefined;
  /** How many seconds `lose-all` lasts. */
  outage?: number | undefined;
  seed?: number | undefined;
  /** Called as each scenario ends, with the report so far. */
  onScenario?: ((result: ScenarioResult, report: DrillReport) => void) | undefined;
  /** Called before the first scenario, for each faulty line that the daemon would start with. */
  onWarning?: ((warning: string) => void) | undefined;
}

interface Candidate {
  label: string;
  configuration: Configuration;
  warnings: string[];
}

/** `binding` has the kinds of blacklist rule that may refuse it. */
interface Pose {
  identity: DrillIdentity;
  binding: string[];
  array: string | undefined;
}

function integer(name: string, value: number, min: number, max: number): number {
  return new Arguments([String(value)]).integer(`value of --${name}`, min, max);
}

async function candidateOf(file: string, bytes: Buffer | undefined): Promise<Candidate> {
  const { configuration, diagnostics } = await readMultipathConf(file, bytes ?? Buffer.alloc(0));
  requireStartable(diagnostics);
  const warnings = diagnostics.filter(isFault).map(formatDiagnostic);
  return { label: bytes ? file : 'The built-in defaults', configuration, warnings };
}

async function candidatesOf({ conf, dir, compare, onWarning }: DrillOptions): Promise<Candidate[]> {
  const file = conf ?? locateFolder(dir).multipathConf;
  const candidates = [await candidateOf(file, await (conf ? readExisting(file) : readIfExists(file)))];
  if (compare) candidates.push(await candidateOf(compare, await readExisting(compare)));
  for (const warning of candidates.flatMap(({ warnings }) => warnings)) onWarning?.(warning);
  return candidates;
}

async function scenariosNamed(word: string, builtIn: readonly Scenario[]): Promise<Scenario[]> {
  const known = builtIn.find(({ name }) => name === word);
  if (known) return [known];
  const bytes = await readIfExists(word);
  if (bytes) return parseScenarios(word, bytes);
  const names = builtIn.map(({ name }) => name);
  throw new ConfigError(
    `"${word}" is neither a scenario nor a file; ${didYouMean(word, names, `use one of ${names.join(', ')}`)}`,
  );
}

async function scenariosOf(options: DrillOptions, hasArray: boolean): Promise<Scenario[]> {
  const builtIn = builtInScenarios(integer('outage', options.outage ?? 3, 1, 3600));
  const limits = checkedLimits(options.limits ?? {});
  const chosen: Scenario[] = [];
  for (const wanted of options.scenarios ?? USUAL_SCENARIOS[hasArray ? 'array' : 'gateways']) {
    if (typeof wanted === 'string') chosen.push(...(await scenariosNamed(wanted, builtIn)));
    else chosen.push(...parseScenarios(wanted.name, Buffer.from(wanted.script)));
  }
  if (chosen.length === 0)
    throw invalid('a drill needs a scenario; name one, or leave the list out for the usual ones');
  return chosen.map((scenario) => ({ ...scenario, limits: { ...limits, ...scenario.limits } }));
}

function arrayStepOf(scenarios: readonly Scenario[]): string | undefined {
  const steps = scenarios.flatMap(({ name, steps }) => steps.map(({ action }) => ({ name, action })));
  const found = steps.find(({ action }) => ARRAY_ACTIONS.includes(action));
  return found && `scenario ${found.name}: "${found.action}"`;
}

/** Checks all that was asked, and returns the function that plays it into the report. */
async function prepare(
  candidates: readonly Candidate[],
  { identity, binding, array: kind }: Pose,
  options: DrillOptions,
): Promise<{ report: DrillReport; play: () => Promise<void> }> {
  const array = kind === undefined ? undefined : parseArray(kind);
  const paths = integer('paths', options.paths ?? 2 * (array?.length ?? 1), array?.length ?? 2, MAX_PATHS);
  const seed = integer('seed', options.seed ?? 1, 0, 2 ** 28);
  const scenarios = await scenariosOf(options, array !== undefined);
  const step = array ? undefined : arrayStepOf(scenarios);
  if (step) throw invalid(`${step} needs an array; add --array alua or --array active-passive`);
  const { volume = false } = options;
  const protocol = array ? 'scsi:iscsi' : 'scsi:unspec';
  const subjects = pathNames(paths).map((name) => ({ name, protocol, ...identity }));
  const runs = candidates.map(({ label, configuration, warnings }) => {
    const about = { configuration: label, warnings, paths, identity, seed, array: array ?? null, volume };
    const report: DrillReport = { passed: true, ...about, scenarios: [] };
    const exempted = exempt(configuration, subjects, binding);
    const { devices } = configuration;
    if (
      identity.vendor === MADE_UP.vendor &&
      devices.length > 0 &&
      !devices.some((entry) => deviceMatches(entry, identity))
    )
      exempted.notes.push(
        'no device entry is for the scratch disk; to drill those, add --all, or --vendor and --product',
      );
    return { report, ...exempted };
  });
  const first = runs[0]!.report;
  if (runs[1]) first.compared = runs[1].report;
  const play = async (): Promise<void> => {
    // The files take turns, so that a change in the machine's load falls on both.
    for (const scenario of scenarios) {
      for (const { report, configuration, notes } of runs) {
        const result = await runScenario(scenario, { configuration, paths, identity, seed, array, hasVolume: volume });
        result.notes.unshift(...notes);
        report.scenarios.push(result);
        if (!result.passed) report.passed = first.passed = false;
        options.onScenario?.(result, report);
      }
    }
  };
  return { report: first, play };
}

/** Resolves with the report, whether or not the limits held. It rejects if the drill cannot be run as it was asked for. */
export async function drill(options: DrillOptions = {}): Promise<DrillReport> {
  const candidates = await candidatesOf(options);
  const named = [...candidates[0]!.configuration.multipaths.keys()].find((wwid) => /^[\w#+.:=@-]{1,120}$/.test(wwid));
  const { wwid = named ?? MADE_UP.wwid, vendor = MADE_UP.vendor, product = MADE_UP.product, revision } = options;
  const identity = { wwid, vendor, product, ...(revision !== undefined && { revision }) };
  const binding = [...(options.wwid ? ['wwid'] : []), ...(options.vendor && options.product ? ['device'] : [])];
  const { report, play } = await prepare(candidates, { identity, binding, array: options.array }, options);
  await play();
  return report;
}

/** One drill for each `device` entry of either file. An array that cannot be drilled fails, and the others go on. */
export async function drillArrays(
  options: Omit<DrillOptions, 'vendor' | 'product' | 'revision'> = {},
): Promise<ArraysReport> {
  const candidates = await candidatesOf(options);
  const configurations = candidates.map(({ configuration }) => configuration);
  const found = arraysOf(configurations);
  const needsArray = arrayStepOf(await scenariosOf(options, false)) !== undefined;
  const anyDisk: FoundArray = { source: null, names: MADE_UP };
  const arrays: ArraysReport['arrays'] = [];
  for (const { source, names, problem } of found.length > 0 ? found : [anyDisk]) {
    const identity = { ...names, wwid: options.wwid ?? MADE_UP.wwid };
    const array = options.array ?? arrayKindOf(configurations, identity) ?? (needsArray ? 'alua' : undefined);
    const binding = options.wwid ? ['wwid'] : [];
    const { report, play } = await prepare(candidates, { identity, binding, array }, options);
    const failure = problem ?? (await play().catch(refusalOf));
    arrays.push({ ...report, source, ...(failure && { passed: false, problem: failure }) });
  }
  return { passed: arrays.every(({ passed }) => passed), arrays };
}

function refusalOf(error: unknown): string {
  if (error instanceof StackError) return messageOf(error);
  throw error;
}
