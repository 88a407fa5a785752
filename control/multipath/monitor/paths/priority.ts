import { regexMatches } from '../../../../conf/text/posix-regex.js';
import { roundDown, SECTOR } from '../../../../core/block/block-device.js';
import { type AccessState, VENDOR_NAMES } from '../../../../core/protocols/initiator/connection.js';
import type { Environment } from '../../../../core/runtime/environment.js';
import { StackError } from '../../../../core/runtime/errors.js';
import { runCallout } from './callout.js';
import type { Path } from './path.js';

/** ANA's states have the same numbers as those that they count as. */
const PORT_PRIORITIES: Record<AccessState, number> = {
  optimized: 50,
  'non-optimized': 10,
  'lba-dependent': 5,
  standby: 1,
  unavailable: 0,
};
const PREFERRED_PORT_BONUS = 80;
const SLOWEST_MICROSECONDS = 100e6;

type Prioritizer = (path: Path, args: string[], environment: Environment) => number | Promise<number>;

function weightedPath(path: Path, [kind = '', ...pairs]: string[]): number {
  const subjects: Record<string, string> = {
    hbtl: path.hcil,
    devname: path.name,
    serial: path.serial,
    wwn: path.nodeName,
  };
  const match = pairs.findIndex(
    (word, i) => i % 2 === 0 && Object.hasOwn(subjects, kind) && regexMatches(word, subjects[kind]!),
  );
  return match < 0 ? 0 : parseInt(pairs[match + 1] ?? '') || 0;
}

/** One step of priority for each factor of `base_num` by which reads are faster than 100 s. */
async function pathLatency(path: Path, args: string[], { clock, random }: Environment): Promise<number> {
  const option = (name: string, min: number, max: number, fallback: number): number => {
    const value = Number(args.find((word) => word.startsWith(`${name}=`))?.slice(name.length + 1));
    return value >= min && value <= max ? value : fallback;
  };
  const reads = Math.floor(option('io_num', 20, 200, 100));
  const base = option('base_num', 1.1, 10, 1.77827941004);
  let sumOfLogs = 0;
  for (let done = 0; done < reads; done++) {
    const began = clock.now();
    await path.link.read(roundDown(Math.floor(random() * path.link.size), SECTOR), Buffer.alloc(SECTOR));
    sumOfLogs += Math.log(Math.max(1, 1000 * (clock.now() - began)));
  }
  return Math.max(0, Math.floor((Math.log(SLOWEST_MICROSECONDS) - sumOfLogs / reads) / Math.log(base)));
}

async function portState(path: Path, args: string[]): Promise<number> {
  const { state, preferred, portGroup } = await path.link.portAccess!.query();
  path.portGroup = portGroup;
  const bonus = preferred && (state !== 'optimized' || args.includes('exclusive_pref_bit'));
  return PORT_PRIORITIES[state] + (bonus ? PREFERRED_PORT_BONUS : 0);
}

/** Prefers the portal at one address. */
function iet({ link }: Path, args: string[]): number {
  const host = /^iscsi:\/\/([^:/]+)/.exec(link.endpoint.label)?.[1];
  if (!args.some((word) => word.startsWith('preferredip='))) return 0;
  return args.includes(`preferredip=${host}`) ? 20 : 10;
}

async function callout(path: Path): Promise<number> {
  const output = await runCallout(path.settings.text('prio_callout')!, path);
  if (/^\d{1,9}$/.test(output)) return Number(output);
  throw new StackError('EINVAL', `prio_callout printed "${output.slice(0, 40)}", not a number`);
}

const PRIORITIZERS: Record<string, Prioritizer | undefined> = {
  const: () => 1,
  none: () => 1,
  random: (_path, _args, { random }) => 1 + Math.floor(10 * random()),
  weightedpath: weightedPath,
  path_latency: pathLatency,
  iet,
  callout,
};

/** The prioritizer that is tried first. */
export function prioritizerOf({ settings, link }: Path): string {
  const name = (settings.text('prio_callout') ?? 'none') === 'none' ? settings.text('prio')! : 'callout';
  const asksPort = settings.isOn('detect_prio') || ['alua', 'sysfs', 'ana'].includes(name);
  return link.accessKind && asksPort ? link.accessKind : name;
}

/** A vendor's prioritizer gives way to ALUA on a disk of another kind. Undefined if the disk answers neither. */
export async function priorityOf(path: Path, environment: Environment): Promise<number | undefined> {
  const name = prioritizerOf(path);
  const args = path.settings.text('prio_args')!.split(/\s+/).filter(Boolean);
  const ours = PRIORITIZERS[name];
  if (ours) return ours(path, args, environment);
  const vendor = VENDOR_NAMES.find((known) => known === name);
  const priority = vendor && (await path.link.vendorCommands?.priority(vendor, args));
  return priority ?? (path.link.portAccess && portState(path, args));
}
