// The arrays that a file has entries for, and what a drill poses as to meet each.
import { arrayOf } from '../../conf/settings/arrays.js';
import type { Configuration, Entry } from '../../conf/settings/configuration.js';
import { deviceMatches, resolveSettings } from '../../conf/settings/resolve.js';
import type { DrillIdentity } from './result.js';

/** The kind of scripted array that its settings are meant for. Undefined if they rank no paths, so that gateways will do. */
export function arrayKindOf(configurations: readonly Configuration[], identity: DrillIdentity): string | undefined {
  const words = configurations.flatMap((configuration) => {
    const settings = resolveSettings(configuration, { ...identity, protocol: 'scsi:iscsi' });
    return ['prio', 'hardware_handler', 'path_grouping_policy'].flatMap(
      (keyword) => settings.text(keyword)?.split(/\s+/) ?? [],
    );
  });
  if (words.some((word) => ['rdac', 'emc', 'hp_sw'].includes(word))) return 'active-passive';
  return words.some((word) => ['alua', 'ana', 'sysfs', 'group_by_prio', 'group_by_tpg'].includes(word))
    ? 'alua'
    : undefined;
}

export interface FoundArray {
  source: string | null;
  names: Omit<DrillIdentity, 'wwid'>;
  problem?: string;
}

function namesOf(entry: Entry): FoundArray['names'] {
  const { vendor = '', product = '', revision = '' } = arrayOf(entry);
  return { vendor, product, ...(entry.has('revision') && { revision }) };
}

/** An array that several files have an entry for is listed once. */
export function arraysOf(configurations: readonly Configuration[]): FoundArray[] {
  const found = new Map<string, FoundArray>();
  for (const entry of configurations.flatMap(({ devices }) => devices)) {
    const names = namesOf(entry);
    const { file, line } = entry.get('vendor')!.place!;
    const problem = 'no name was found that its expressions match; drill it alone, with --vendor and --product';
    const key = JSON.stringify(names);
    if (!found.has(key))
      found.set(key, { source: `${file}:${line}`, names, ...(!deviceMatches(entry, names) && { problem }) });
  }
  return [...found.values()];
}
