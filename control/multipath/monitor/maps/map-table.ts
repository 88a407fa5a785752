// From paths and settings to a multipath table line, and back from its status.
import { cpus } from 'node:os';
import { featureWords } from '../../../../conf/settings/configuration.js';
import type { Settings } from '../../../../conf/settings/resolve.js';
import { SECTOR } from '../../../../core/block/block-device.js';
import { maskText } from '../../../../core/target-api/cpu-mask.js';
import { Arguments, splitWords } from '../../../../core/target-api/arguments.js';
import { handlerFor } from '../paths/array-kind.js';
import type { Path } from '../paths/path.js';
import { prioritizerOf } from '../paths/priority.js';

export type PathGroup = readonly Path[];

const GROUP_KEYS: Record<string, (path: Path, before: readonly PathGroup[]) => unknown> = {
  failover: (path) => path,
  multibus: () => 0,
  group_by_serial: (path) => path.serial,
  group_by_prio: priorityKey,
  group_by_node_name: (path) => path.nodeName,
  group_by_tpg: (path) => path.portGroup,
};

export const GROUPING_POLICIES = Object.keys(GROUP_KEYS);

export function usableCount(group: PathGroup): number {
  return group.filter((path) => path.isUsable).length;
}

/** The mean over the usable paths. */
export function groupPriority(group: PathGroup): number {
  const sum = group.reduce((total, path) => total + (path.isUsable ? path.priority : 0), 0);
  return Math.trunc(sum / Math.max(1, usableCount(group)));
}

export function isMarginal(group: PathGroup): boolean {
  return group.every((path) => path.marginal);
}

/** Negative if `one` is the better group. */
function compareGroups(one: PathGroup, other: PathGroup): number {
  const lastResort = (group: PathGroup): number => (usableCount(group) === 0 ? 2 : Number(isMarginal(group)));
  return (
    lastResort(one) - lastResort(other) ||
    groupPriority(other) - groupPriority(one) ||
    usableCount(other) - usableCount(one)
  );
}

/** Counts from 0. */
export function bestGroup(groups: readonly PathGroup[]): number {
  return groups.reduce((best, group, index) => (compareGroups(group, groups[best]!) < 0 ? index : best), 0);
}

export function policyOf(paths: readonly Path[], settings: Settings): string {
  const detected = settings.isOn('detect_pgpolicy') && paths.some((path) => prioritizerOf(path) === 'alua');
  if (!detected) return settings.text('path_grouping_policy')!;
  return settings.isOn('detect_pgpolicy_use_tpg') ? 'group_by_tpg' : 'group_by_prio';
}

/** A path that is down has no present priority, so it stays with the paths that it was with. */
function priorityKey(path: Path, before: readonly PathGroup[]): unknown {
  const group = path.isUsable ? undefined : before.find((members) => members.includes(path));
  return group ? (group.find((mate) => mate.isUsable)?.priority ?? group) : path.priority;
}

/** Best first. */
export function groupPaths(
  paths: readonly Path[],
  settings: Settings,
  policy = policyOf(paths, settings),
  before: readonly PathGroup[] = [],
): PathGroup[] {
  const keyOf = (path: Path): unknown => GROUP_KEYS[policy]!(path, before);
  const separated = settings.text('marginal_pathgroups') !== 'off';
  const normal = new Map<unknown, Path[]>();
  const marginal = new Map<unknown, Path[]>();
  for (const path of paths) {
    const groups = separated && path.marginal ? marginal : normal;
    groups.set(keyOf(path), [...(groups.get(keyOf(path)) ?? []), path]);
  }
  return [...normal.values(), ...marginal.values()].sort(compareGroups);
}

/** Tells whether two groupings have the same members, in whatever order. */
export function membership(groups: readonly PathGroup[]): string {
  return groups
    .map((group) => group.map(({ number }) => number).join())
    .sort()
    .join(' ');
}

export function handlerOf(paths: readonly Path[], settings: Settings): string {
  const handler = handlerFor(paths, settings);
  return handler ? [1 + handler.settings.length, handler.name, ...handler.settings].join(' ') : '0';
}

export function featuresOf(settings: Settings, queueing: boolean): string {
  const notForTheTable = ['queue_if_no_path', 'no_partitions', 'retain_attached_hw_handler'];
  const words = [
    ...(queueing ? ['queue_if_no_path'] : []),
    ...featureWords(settings.text('features')!).filter((word) => !notForTheTable.includes(word)),
  ];
  return [words.length, ...words].join(' ');
}

let cpuCount: number | undefined;

/** multipath.conf has no place for CPU masks, so the CPUs are dealt out to the paths of a group in turn. */
function cpusFor(index: number, pathCount: number): string {
  let mask = 0n;
  for (let cpu = index; cpu < Math.max(pathCount, (cpuCount ??= cpus().length)); cpu += pathCount)
    mask |= 1n << BigInt(cpu);
  return maskText(mask);
}

export function tableLine(size: number, groups: readonly PathGroup[], settings: Settings, queueing: boolean): string {
  const paths = groups.flat();
  const features = featuresOf(settings, queueing);
  const repeat = settings.number(features.includes('queue_mode bio') ? 'rr_min_io' : 'rr_min_io_rq')!;
  const weight = (path: Path): number => (settings.text('rr_weight') === 'priorities' ? Math.max(1, path.priority) : 1);
  const selector = settings.text('path_selector')!;
  const groupWords = groups.map((group) => [
    selector,
    group.length,
    1,
    ...group.flatMap((path, index) => [
      path.number,
      selector.startsWith('io-affinity') ? cpusFor(index, group.length) : Math.min(repeat * weight(path), 2 ** 32 - 1),
    ]),
  ]);
  const first = groups.length > 0 ? bestGroup(groups) + 1 : 0;
  return [
    0,
    size / SECTOR,
    'multipath',
    features,
    handlerOf(paths, settings),
    groups.length,
    first,
    ...groupWords.flat(),
  ].join(' ');
}

export interface MapStatus {
  /** The group that takes the next request, counting from 0. */
  nextGroup: number;
  groups: { state: string; paths: { number: string; active: boolean; failures: number }[] }[];
}

export function parseStatus(parameters: string): MapStatus {
  const args = new Arguments(splitWords(parameters));
  args.group('features', Infinity);
  args.group('handler words', Infinity);
  const count = args.integer('group count');
  const next = args.integer('next group');
  const groups = Array.from({ length: count }, () => {
    const state = args.word('group state');
    args.group('selector words', Infinity);
    const pathCount = args.integer('path count');
    const extra = args.integer('words per path');
    const paths = Array.from({ length: pathCount }, () => {
      const [number, active, failures] = args.take('path words', 3 + extra).rest();
      return { number: number!, active: active === 'A', failures: Number(failures) };
    });
    return { state, paths };
  });
  return { nextGroup: next - 1, groups };
}
