import type { Configuration } from '../../conf/settings/configuration.js';
import { judge, type Subject } from '../../conf/settings/resolve.js';
import { invalid } from '../../core/runtime/errors.js';

/**
 * A blacklist speaks of the user's disks. So a rule must not hide a drill's path for a name that the drill has made up, and only
 * the kinds of rule in `binding`, for which the user gave the names, refuse it. Returns a note for each rule that was set aside.
 */
export function exempt(
  configuration: Configuration,
  paths: readonly Subject[],
  binding: readonly string[],
): { configuration: Configuration; notes: string[] } {
  const notes = new Set<string>();
  const exempted = { ...configuration, blacklist: { ...configuration.blacklist } };
  for (const path of paths) {
    for (let found; (found = judge(exempted, path).blacklistedBy);) {
      const { kind, rule } = found;
      const where = `the blacklist's ${kind} "${rule.text}" (${rule.place!.file}:${rule.place!.line})`;
      if (binding.includes(kind))
        throw invalid(
          `no map is made: ${where} hides this disk; give the --wwid, --vendor and --product of a real one`,
        );
      notes.add(
        `${where} would hide ${kind === 'devnode' ? `a path named ${path.name}` : 'this disk'}, so the drill sets it aside`,
      );
      Object.assign(exempted.blacklist, { [kind]: [] });
    }
  }
  return { configuration: exempted, notes: [...notes] };
}
