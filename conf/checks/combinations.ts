// Values that are each valid, and work against each other on the disks that get both.
import { arrayOf, isKnownArray, MAX_COMPARED_ENTRIES } from '../settings/arrays.js';
import { type Configuration, type Entry, hasQueueFeature, type Value } from '../settings/configuration.js';
import { type Effective, resolveSettings, type Settings, type Subject } from '../settings/resolve.js';
import { type Diagnostic, lineSeenFrom } from '../text/diagnostic.js';
import { warningAt } from './warning.js';

const KEYWORDS = [
  'dev_loss_tmo',
  'fast_io_fail_tmo',
  'prio',
  'path_grouping_policy',
  'path_selector',
  'features',
  'no_path_retry',
];
/** Their makers ask for ALUA's priorities in one group, since every port is as good as any other. */
const SYMMETRIC_VENDORS = ['QNAP', 'XtremIO'];

interface Disk {
  subject: Subject;
  settings: Settings;
  /** The entry that it stands for. */
  entry: Entry;
}

function describe(keyword: string, value: Effective, from: Value): string {
  const where = value.place ? `on ${lineSeenFrom(from.place!, value.place)}` : 'which is built in';
  return `${keyword} ${value.text}, ${where}`;
}

function* timeouts({ settings }: Disk): Generator<Diagnostic> {
  const loss = settings.values.get('dev_loss_tmo');
  const fast = settings.values.get('fast_io_fail_tmo')!;
  if (!loss || !(Number(loss.text) < Number(fast.text))) return;
  const [at, cause] = loss.place
    ? [loss, `dev_loss_tmo ${loss.text} is below ${describe('fast_io_fail_tmo', fast, loss)}`]
    : [fast, `fast_io_fail_tmo ${fast.text} is above ${describe('dev_loss_tmo', loss, fast)}`];
  yield warningAt(
    at,
    'timeout-order',
    cause,
    'turns fast_io_fail_tmo off, unless no_path_retry has made it raise dev_loss_tmo',
    `make dev_loss_tmo longer than ${fast.text} seconds, or fast_io_fail_tmo shorter than ${loss.text}`,
  );
}

function* grouping({ settings, subject }: Disk): Generator<Diagnostic> {
  if (settings.isOn('detect_pgpolicy')) return;
  const policy = settings.values.get('path_grouping_policy')!;
  const prio = settings.values.get('prio')!;
  const selector = settings.values.get('path_selector')!;
  const isAsymmetric = ['alua', 'ana', 'emc', 'rdac', 'ontap', 'hp_sw'].includes(prio.text);
  if (
    policy.text === 'multibus' &&
    policy.place &&
    prio.place &&
    isAsymmetric &&
    !SYMMETRIC_VENDORS.includes(subject.vendor!)
  ) {
    yield warningAt(
      prio,
      'priorities-unused',
      `prio ${prio.text} ranks the paths, but ${describe('path_grouping_policy', policy, prio)}, puts them all in one group`,
      'sends requests to the ports that are slow or on standby too',
      'write path_grouping_policy group_by_prio',
    );
  }
  // Where only the built-in default says failover, the disk's array may still say otherwise.
  if (selector.text.startsWith('pref-path') && policy.text === 'failover' && policy.place) {
    yield warningAt(
      selector,
      'priorities-unused',
      `pref-path chooses within a group, but ${describe('path_grouping_policy', policy, selector)}, gives each path its own`,
      'uses the first group, whichever path is preferred',
      'write path_grouping_policy multibus',
    );
  }
}

function* queueing({ settings, subject, entry }: Disk): Generator<Diagnostic> {
  const retry = settings.values.get('no_path_retry');
  const features = entry.get('features');
  const isOwn = retry?.place && [entry.get('no_path_retry'), features].some((value) => value?.place === retry.place);
  // The makers of many arrays ask for endless queueing, or for the feature beside a number.
  if (entry.has('vendor') && isOwn && (retry.text !== 'queue' || isKnownArray(subject))) return;
  if (retry?.text === 'queue' && isOwn) {
    yield warningAt(
      retry,
      'endless-queueing',
      'with no path left, requests wait for ever',
      'processes that use the disk hang, and cannot be killed',
      'unless that is intended, use a number: no_path_retry 12',
    );
  } else if (features && hasQueueFeature(features) && retry && retry.text !== 'queue') {
    const cause = `${describe('no_path_retry', retry, features)}, overrides queue_if_no_path`;
    yield warningAt(features, 'overridden', cause, 'ignores the feature', 'remove the feature');
  }
}

export function combinationMistakes(configuration: Configuration): Diagnostic[] {
  const { defaults, overrides, devices, protocols, multipaths } = configuration;
  const candidates: [Entry, () => Subject][] = [
    ...[defaults, overrides].map((entry): [Entry, () => Subject] => [entry, () => ({})]),
    ...devices.slice(0, MAX_COMPARED_ENTRIES).map((entry): [Entry, () => Subject] => [entry, () => arrayOf(entry)]),
    ...protocols.map((entry): [Entry, () => Subject] => [entry, () => ({ protocol: entry.get('type')!.text })]),
    ...[...multipaths].map(([wwid, entry]): [Entry, () => Subject] => [entry, () => ({ wwid })]),
  ];
  // A line that many disks inherit is reported once.
  const found = new Map<string, Diagnostic>();
  for (const [entry, subjectOf] of candidates) {
    if (!KEYWORDS.some((keyword) => entry.has(keyword))) continue;
    const subject = subjectOf();
    const disk = { entry, subject, settings: resolveSettings(configuration, subject) };
    for (const warning of [...timeouts(disk), ...grouping(disk), ...queueing(disk)]) {
      const key = `${warning.file}:${warning.line}:${warning.code}`;
      if (!found.has(key)) found.set(key, warning);
    }
  }
  return [...found.values()];
}
