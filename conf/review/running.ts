// What a reconfigure would do to the maps that a daemon has.
import { KEYWORDS } from '../keywords/keywords.js';
import type { Configuration } from '../settings/configuration.js';
import { judge, resolveSettings, type Settings, type Subject } from '../settings/resolve.js';
import {
  type Change,
  changesBetween,
  DAEMON_KEYWORDS,
  type Decision,
  type Difference,
  DISK_KEYWORDS,
  outcome,
  ruleOf,
} from './changes.js';

export interface RunningPath {
  subject: Subject & { name: string };
  /** Set if a command has failed or removed it, which a reconfigure undoes. */
  isHeldByCommand: boolean;
}

/** The paths of one WWID, in order, whether or not they have a map. */
export interface RunningDisk {
  wwid: string;
  /** Of its map, if it has one. */
  name?: string;
  /** What the running files would call its map now. A command or a clash may have given it another name. */
  dueName?: string;
  minor?: number;
  /** Its name in the bindings file. */
  binding?: string;
  isInUse: boolean;
  /** Set by `disablequeueing`, which a reconfigure undoes. */
  isQueueingDisabled?: boolean;
  /** Whether a volume of stack.ini finds it by the name of its map. */
  isNamedByVolume?: boolean;
  paths: RunningPath[];
}

const INERT = new Set(KEYWORDS.filter(({ noEffect }) => noEffect).map(({ name }) => name));
/** These show as a change of the name. */
const NAMING = ['alias', 'user_friendly_names', 'alias_prefix'];
const MAP_KEYWORDS = DISK_KEYWORDS.filter((keyword) => !INERT.has(keyword) && !NAMING.includes(keyword));

function nameUnder(settings: Settings, { wwid, binding }: RunningDisk, takenNames: readonly string[]): Decision {
  const alias = settings.values.get('alias');
  const friendly = settings.values.get('user_friendly_names')!;
  if (alias) return outcome(takenNames.includes(alias.text) ? wwid : alias.text, alias);
  return outcome(
    friendly.text === 'yes' ? (binding ?? `the next free ${settings.text('alias_prefix')} name`) : wwid,
    friendly,
  );
}

function diskChanges(
  running: Configuration,
  next: Configuration,
  disk: RunningDisk,
  takenNames: readonly string[],
): Change[] {
  const paths = disk.paths.map((path) => ({
    ...path,
    before: judge(running, path.subject),
    after: judge(next, path.subject),
  }));
  const staying = paths.filter(({ after }) => !after.blacklistedBy);
  const changes: Change[] = [];
  for (const { subject, before, after, isHeldByCommand } of paths) {
    const was = before.blacklistedBy ? 'blacklisted' : isHeldByCommand ? 'out by a command' : 'admitted';
    const will = after.blacklistedBy ? 'blacklisted' : 'admitted';
    if (was !== will)
      changes.push({
        keyword: `path ${subject.name}`,
        old: outcome(was, ruleOf(before)),
        new: outcome(will, ruleOf(after)),
      });
  }
  const [first] = staying;
  if (!first) {
    const fate = outcome(disk.isInUse ? 'removed once it is closed' : 'removed');
    return disk.name === undefined || changes.length === 0
      ? changes
      : [{ keyword: 'map', old: outcome('running'), new: fate }, ...changes];
  }
  const settings = resolveSettings(next, first.subject);
  const name = nameUnder(settings, disk, takenNames);
  if (disk.name === undefined) {
    const isAdmitted = paths.some(({ before, isHeldByCommand }) => !before.blacklistedBy && !isHeldByCommand);
    if (!isAdmitted) return [{ keyword: 'map', old: outcome('none'), new: name }, ...changes];
  }
  const oldName = nameUnder(resolveSettings(running, first.subject), disk, takenNames);
  const newName = name.value === oldName.value ? (disk.dueName ?? disk.name) : name.value;
  if (newName !== disk.name) {
    const old = { ...oldName, value: disk.name ?? oldName.value };
    changes.unshift({ keyword: 'name', old, new: { ...name, value: newName! } });
    if (disk.isNamedByVolume)
      changes.push({
        keyword: 'volume',
        old: outcome(`on ${disk.name}`),
        new: outcome('without its device, until stack.ini follows'),
      });
  }
  const retry = settings.values.get('no_path_retry');
  if (disk.isQueueingDisabled && retry && retry.text !== 'fail')
    changes.push({ keyword: 'queueing', old: outcome('off by a command'), new: outcome('on', retry) });
  // Paths of one map may differ in protocol or revision.
  const kinds = new Map(staying.map(({ subject }) => [JSON.stringify({ ...subject, name: '' }), subject]));
  const ofPaths = [...kinds.values()].flatMap((subject) =>
    changesBetween(resolveSettings(running, subject), resolveSettings(next, subject), MAP_KEYWORDS),
  );
  return [...changes, ...new Map(ofPaths.map((change) => [JSON.stringify(change), change])).values()];
}

export function effectsOfReconfigure(
  running: Configuration,
  next: Configuration,
  disks: readonly RunningDisk[],
  takenNames: readonly string[] = [],
): Difference[] {
  const keywords = DAEMON_KEYWORDS.filter((keyword) => !INERT.has(keyword));
  const differences: Difference[] = [
    {
      kind: 'daemon',
      name: '',
      changes: changesBetween(resolveSettings(running, {}), resolveSettings(next, {}), keywords),
    },
    ...disks.map((disk): Difference => {
      const alias = disk.name === disk.wwid ? undefined : disk.name;
      return {
        kind: 'map',
        name: disk.wwid,
        ...(alias && { alias }),
        changes: diskChanges(running, next, disk, takenNames),
      };
    }),
  ];
  return differences.filter(({ changes }) => changes.length > 0);
}

/** By a map's name, WWID or `dm-N`, or by the name of a path. */
export function runningSubject(
  disks: readonly RunningDisk[],
  configuration: Configuration,
  text: string,
): Subject | undefined {
  const name = text.replace(/^\/dev\/(mapper\/)?/, '');
  const disk = disks.find((each) => [each.name, each.wwid, `dm-${each.minor}`].includes(name));
  const subjects = (disk ? disk.paths : disks.flatMap(({ paths }) => paths)).map(({ subject }) => subject);
  if (!disk) return subjects.find((subject) => subject.name === name);
  return subjects.find((subject) => !judge(configuration, subject).blacklistedBy) ?? subjects[0] ?? { wwid: disk.wwid };
}
